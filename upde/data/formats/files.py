"""Choose a file's format by its name, and turn a library's failure into a refusal."""

import gzip
import warnings
from collections.abc import Callable
from pathlib import Path

from upde.data import limits
from upde.data.formats.matlab import read_matlab
from upde.data.formats.npy import read_numpy
from upde.data.formats.options import Options
from upde.data.formats.text import read_text
from upde.data.formats.tiff import read_tiff
from upde.data.formats.workbooks import read_workbook
from upde.data.table import Table
from upde.errors import InputError
from upde.text import utf8

Format = Callable[[bytes, str, Options], list[Table]]
"""Gives the tables in a file's bytes, which come with its name."""

FORMATS: dict[str, Format] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), read_workbook),
    **dict.fromkeys((".npy", ".npz"), read_numpy),
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    ".mat": read_matlab,
}
"""Any other file is text."""

_WORKBOOK_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"PK")


def read_file(path: Path, options: Options) -> list[Table]:
    """Its table, or one for each of its structs."""
    source = utf8(str(path)).decode()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".numbers", ".xlsb"):
        raise InputError(f"{source}: this kind of workbook is not supported. Save it as .xlsx or CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):  # Libraries warn of what they skip.
            raw = _unpacked(path)
            return _format(suffix, raw, source, options)(raw, source, options)
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}.") from None
    except Exception as error:  # On a damaged file, they raise all sorts of errors.
        problem = "holds Python objects or is damaged" if "pickle" in str(error) else f"is damaged ({error})"
        raise InputError(f"{source} cannot be read as {path.suffix}: it {problem}. Save it again.") from None


def _unpacked(path: Path) -> bytes:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        raw = file.read(limits.MAX_BYTES + 1)
    limits.require_unpacked(str(path), len(raw))
    return raw


def _format(suffix: str, raw: bytes, source: str, options: Options) -> Format:
    named_only = suffix == ".xls" and not raw.startswith(_WORKBOOK_SIGNATURES)  # ImageJ calls its text so.
    chosen = read_text if named_only else FORMATS.get(suffix, read_text)
    if options.sheet is not None and (chosen in (read_text, read_tiff) or suffix == ".npy"):
        raise InputError(
            f"data.sheet picks a sheet or an array in a workbook, .npz or .mat file, which {source} is not."
        )
    if options.axes is not None and chosen in (read_text, read_workbook):
        raise InputError(f"data.axes names the axes of an image or an array, which {source} is not.")
    return chosen
