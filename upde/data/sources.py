"""Tables from files, arrays and data frames."""

import datetime
import glob
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from upde.data.formats.arrays import cell_text, from_arrays, is_image
from upde.data.formats.sheet import Row, from_rows
from upde.data.formats.text import read_text
from upde.data.table import Table, require_size
from upde.errors import InputError

MAX_BYTES = 200_000_000
MAX_FILES = 10_000


def split_list(text: str) -> list[str]:
    """The items of "a,b" or "[a,b]"."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return [item.strip().strip("'\"") for item in inner.split(",")]


def find_files(source: str | os.PathLike | Sequence[str | os.PathLike]) -> list[Path]:
    """The files that a path, a glob or a list of them names. A file with exactly that name comes first."""
    if not isinstance(source, str | os.PathLike):
        return list(dict.fromkeys(path for item in source for path in find_files(item)))
    text = os.path.expanduser(source)  # noqa: PTH111 (Path.expanduser raises for an unknown user.)
    if os.path.isdir(text):  # noqa: PTH112 (Path raises for a very long list of names.)
        raise InputError(f"{text} is a folder. Name a file, or a pattern such as {Path(text) / '*.csv'}.")
    if os.path.exists(text):  # noqa: PTH110
        return [Path(text)]
    if matches := _matches(text):
        return sorted(matches, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(path)))
    if (items := split_list(text)) != [text] and (text.startswith("[") or os.path.exists(items[0])):  # noqa: PTH110
        return find_files(items)
    raise InputError(f"There is no file {text}." if not set(text) & set("*?") else f"No file matches {text}.")


def _matches(pattern: str) -> list[Path]:
    """Brackets are first taken as typed, as in "run [2]/*.csv". Excel's lock files, "~$…", are passed over."""
    for form in () if "\0" in pattern else (pattern.replace("[", "[[]"), pattern):
        paths = [Path(match) for match in glob.glob(form, recursive=True)]  # noqa: PTH207
        if files := [path for path in paths if path.is_file() and not path.name.startswith("~$")]:
            return files
    return []


def tables(source: Any, sheet: str | None = None, decimal: str | None = None, dims: int | None = None) -> list[Table]:
    """One table per file, or the one table that an array, a dict of columns or a data frame holds."""
    sheet = None if sheet is None else str(sheet)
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
    if isinstance(source, list | tuple) and source and all(map(_has_columns, source)):
        return [from_arrays(f"table {i}", _named_arrays(item), dims) for i, item in enumerate(source, 1)]
    return [from_arrays("the table" if _has_columns(source) else "the array", _named_arrays(source), dims)]


def _has_columns(source: Any) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns")


def _named_arrays(source: Any) -> list[tuple[str, Any]]:
    """The columns of a dict, a data frame or a series, with the index if that is more than row numbers."""
    if isinstance(source, Mapping):
        return [(str(name), values) for name, values in source.items()]
    if not hasattr(source, "reset_index"):
        return [(str(name), source[name]) for name in source.columns] if _has_columns(source) else [("", source)]
    columns = list(source.items()) if _has_columns(source) else [(source.name or "", source)]
    index, taken = source.index, {name for name, _ in columns}
    levels = [(name, index.get_level_values(i)) for i, name in enumerate(index.names) if name not in taken]
    kept = [(name or "x", level) for name, level in levels if name or (level.dtype.kind == "f" and "x" not in taken)]
    return [(str(name), values.to_numpy()) for name, values in (*kept, *columns)]


def _from_file(path: Path, sheet: str | None, decimal: str | None, dims: int | None) -> Table:
    suffix, source = path.suffix.lower(), str(path)
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"{source}: this kind of workbook is not supported. Save it as .xlsx or CSV.")
    if sheet is not None and suffix not in (".xlsx", ".xlsm", ".npz", ".mat"):
        raise InputError(f"data.sheet picks a sheet or an array in an .xlsx, .npz or .mat file, which {source} is not.")
    if suffix in (".xlsx", ".xlsm"):
        with _loading(path):
            rows, title = _sheet_rows(path, sheet)
        table = from_rows(source, rows, decimal=decimal)
        return _as_image(replace(table, notes=(f"{source}: sheet {title!r}.", *table.notes)), dims)
    if suffix in (".npy", ".npz", ".mat"):
        with _loading(path):
            arrays = _matlab_arrays(path) if suffix == ".mat" else _numpy_arrays(path)
        if sheet is not None and sheet not in arrays:
            raise InputError(f"data.sheet: {source} has no array {sheet!r}. It has {', '.join(arrays)}.")
        return from_arrays(source, [("", arrays[sheet])] if sheet else list(arrays.items()), dims)
    with _loading(path):
        raw = path.read_bytes()
    return _as_image(read_text(raw, source, decimal), dims)


@contextmanager
def _loading(path: Path) -> Iterator[None]:
    """Run a library's loader. On a damaged file they raise all sorts of errors, and they warn of what they skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.is_file() and zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    if sum(item.file_size for item in archive.infolist()) > 3 * MAX_BYTES:
                        raise InputError(f"{path} unpacks to over {3 * MAX_BYTES / 1e6:.0f} MB, which is the limit.")
            yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except Exception as error:
        problem = "holds Python objects or is damaged" if "pickle" in str(error) else f"is damaged ({error})"
        raise InputError(f"{path} cannot be read as {path.suffix}: it {problem}. Save it again.") from None


def _as_image(table: Table, dims: int | None) -> Table:
    """On a plane, a block of numbers without a header may be an image."""
    if dims != 2 or any(column.name for column in table.columns):
        return table
    if not is_image(np.column_stack([column.values for column in table.columns])):
        return table
    image = from_arrays(table.source, [("", np.column_stack([table.numbers(c) for c in table.columns]))], dims)
    return replace(image, notes=(*table.notes, *image.notes[1:]))


def _numpy_arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        return {"": content} if isinstance(content, np.ndarray) else dict(content)


def _matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    try:
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with save(name, '-v7').") from None
    arrays: dict[str, np.ndarray] = {}
    for name, value in content.items():
        if not name.startswith("__"):
            arrays |= value if isinstance(value, dict) else {name: value}
    return arrays


def _sheet_rows(path: Path, sheet: str | None) -> tuple[list[Row], str]:
    from openpyxl import load_workbook

    with path.open("rb") as file:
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
                rows.append((number, tuple(map(cell_text, values))))
    return rows, chosen[0]


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=50, values_only=True)
    return sum(any(isinstance(value, int | float | datetime.time) for value in row) for row in rows) >= 4
