"""Tables from files, arrays and data frames."""

import datetime
import glob
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from upde.data.arrays import cell_text, from_arrays
from upde.data.table import Table, from_rows, require_size
from upde.data.text import read_text
from upde.errors import InputError

MAX_BYTES = 200_000_000
MAX_FILES = 10_000
_DAMAGED = (ValueError, OSError, EOFError, KeyError, TypeError, IndexError, SyntaxError, zipfile.BadZipFile, zlib.error)


def split_list(text: str) -> list[str]:
    """The items of "a,b" or "[a,b]"."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return [item.strip().strip("'\"") for item in inner.split(",")]


def find_files(source: str | os.PathLike | Sequence[str | os.PathLike]) -> list[Path]:
    """The files that a path, a glob or a list of them names. A file with exactly that name comes first."""
    if not isinstance(source, str | os.PathLike):
        return [path for item in source for path in find_files(item)]
    text = os.path.expanduser(source)  # noqa: PTH111 (Path.expanduser raises for an unknown user.)
    if os.path.isdir(text):  # noqa: PTH112 (Path raises for a very long list of names.)
        raise InputError(f"{text} is a folder. Name a file, or a pattern such as {Path(text) / '*.csv'}.")
    if os.path.exists(text):  # noqa: PTH110
        return [Path(text)]
    if matches := [Path(match) for match in glob.glob(text) if Path(match).is_file()]:  # noqa: PTH207
        return sorted(matches, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(path)))
    if (items := split_list(text)) != [text] and (text.startswith("[") or os.path.exists(items[0])):  # noqa: PTH110
        return find_files(items)
    raise InputError(f"There is no file {text}." if not set(text) & set("*?") else f"No file matches {text}.")


def tables(source: Any, sheet: str | None = None, decimal: str | None = None, dims: int | None = None) -> list[Table]:
    """One table per file, or the one table that an array, a dict of columns or a data frame holds."""
    path_like = str | os.PathLike
    if isinstance(source, path_like) or (
        isinstance(source, list | tuple) and source and all(isinstance(item, path_like) for item in source)
    ):
        files = find_files(source)
        if len(files) > MAX_FILES:
            raise InputError(f"{len(files):,} files match, and the limit is {MAX_FILES:,}.")
        if (size := sum(path.stat().st_size for path in files)) > MAX_BYTES:
            raise InputError(f"The data take {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} MB.")
        return [_from_file(path, sheet, decimal, dims) for path in files]
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        labelled = source.index.name is not None or source.index.dtype.kind == "f"
        frame = source.reset_index() if labelled else source
        return [from_arrays("the data frame", [(str(name), column.to_numpy()) for name, column in frame.items()])]
    named = [(str(name), values) for name, values in source.items()] if isinstance(source, Mapping) else [("", source)]
    return [from_arrays("the array", named, dims)]


def _from_file(path: Path, sheet: str | None, decimal: str | None, dims: int | None) -> Table:
    suffix, source = path.suffix.lower(), str(path)
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"{source}: this kind of workbook is not supported. Save it as .xlsx or CSV.")
    if sheet is not None and suffix not in (".xlsx", ".xlsm", ".npz", ".mat"):
        raise InputError(f"data.sheet picks a sheet or an array in an .xlsx, .npz or .mat file, which {source} is not.")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(item.file_size for item in archive.infolist()) > 3 * MAX_BYTES:
                    raise InputError(f"{source} unpacks to over {3 * MAX_BYTES / 1e6:.0f} MB, which is the limit.")
        if suffix in (".xlsx", ".xlsm"):
            return _from_workbook(path, sheet, decimal)
        if suffix == ".npy":
            return from_arrays(source, [("", np.load(path, allow_pickle=False))], dims)
        if suffix in (".npz", ".mat"):
            arrays = _archive(path)
            if sheet is not None and sheet not in arrays:
                raise InputError(f"data.sheet: {source} has no array {sheet!r}. It has {', '.join(arrays)}.")
            return from_arrays(source, [("", arrays[sheet])] if sheet else list(arrays.items()), dims)
        return read_text(path.read_bytes(), source, decimal)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{source} cannot be read: {error}") from None


def _archive(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npz":
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with save(name, '-v7').") from None
    except MatReadError as error:
        raise ValueError(error) from None
    arrays = {}
    for name, value in content.items():
        if not name.startswith("__"):
            arrays |= value if isinstance(value, dict) else {name: value}
    return arrays


def _from_workbook(path: Path, sheet: str | None, decimal: str | None) -> Table:
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # It warns of styles that it skips.
        book = load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()
        if sheet is not None:
            chosen = [title for i, title in enumerate(pages, 1) if sheet.casefold() in (title.casefold(), str(i))][:1]
        else:
            chosen = [title for title, page in pages.items() if _has_numbers(page)] or list(pages)[:1]
        if len(chosen) != 1:
            problem = "has several sheets with numbers" if chosen else f"has no sheet {sheet!r}"
            raise InputError(f"{path} {problem}. Choose one with data.sheet: {', '.join(chosen or pages)}.")
        rows, cells = [], 0
        for number, values in enumerate(pages[chosen[0]].iter_rows(values_only=True), 1):
            require_size(cells := cells + len(values), str(path))
            if not (values and str(values[0]).startswith("# ")):
                rows.append((number, [cell_text(value) for value in values]))
    table = from_rows(str(path), rows, decimal=decimal)
    return Table(table.source, table.columns, table.rows, (f"{path}: sheet {chosen[0]!r}.", *table.notes))


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=50, values_only=True)
    return sum(any(isinstance(value, int | float | datetime.time) for value in row) for row in rows) >= 4
