"""Excel and OpenDocument workbooks, which calamine reads."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from itertools import islice
from typing import Any

from upde.data import limits
from upde.data.cells import is_number
from upde.data.formats.arrays import as_image, cell_text
from upde.data.formats.options import Options
from upde.data.formats.sheet import Row, from_rows
from upde.data.layouts.rows import MIN_POINTS
from upde.data.table import Table
from upde.errors import InputError, Question

DAY_ZERO = datetime.datetime(1899, 12, 31)
"""Excel shows 24 hours or more, in the format of a clock, as a date just after this."""


def _members(raw: bytes) -> dict[str, int]:
    """The size of each file in a workbook's archive, by its directory. An .xls file is no archive."""
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist() if raw.startswith(b"PK") else []
    return {member.filename: member.file_size for member in members}


def unpacked_size(raw: bytes) -> int:
    """The bytes that a workbook holds."""
    return sum(_members(raw).values()) or len(raw)


def read_workbook(raw: bytes, source: str, options: Options) -> list[Table]:
    """The sheet that `options` name, or else the only visible one that holds numbers."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    except CalamineError:
        CalamineWorkbook.from_path(options.path or source)  # Only by the suffix can it tell why, such as a password.
        raise
    worksheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in worksheets]
    visible = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
    wanted = visible if options.sheet is None else [_named(source, titles, options.sheet)]
    has_merges = "content.xml" not in _members(raw)  # calamine cannot tell those of an .ods file.
    sheets = (_loaded(book, title, source, has_merges) for title in wanted)
    chosen = [sheet for sheet in sheets if options.sheet is not None or _has_numbers(sheet)]
    if not chosen:
        raise InputError(
            f"{source} has no visible sheet with {MIN_POINTS} rows of numbers. "
            f"Choose one with data.sheet: {', '.join(titles)}."
        )
    if len(names := [sheet.name for sheet in chosen]) > 1:
        text = f"{source} has several sheets with numbers. Choose one with data.sheet: {', '.join(names)}."
        raise Question(text, {"sheet": names[0]})
    merges = chosen[0].merged_cell_ranges if has_merges else []
    table = from_rows(source, _rows(chosen[0], merges), decimal=options.decimal)
    return [as_image(replace(table, notes=(f"{source}: sheet {names[0]!r}.", *table.notes)), options)]


def _loaded(book: Any, title: str, source: str, has_merges: bool) -> Any:
    from python_calamine import CalamineError

    try:
        sheet = book.get_sheet_by_name(title, load_merged_cells=has_merges)
    except CalamineError as error:
        if asked := re.search(r"(\d+) cells requested", str(error)):  # It has a limit of its own, ten times ours.
            limits.require_size(f"{source}, sheet {title!r},", cells=int(asked[1]))
        raise
    limits.require_size(f"{source}, sheet {title!r},", rows=sheet.height, cells=sheet.height * sheet.width)
    return sheet


def _named(source: str, titles: list[str], name: str) -> str:
    """A name beats a place."""
    matches = [title for title in titles if title.casefold() == name.casefold()]
    matches += [title for place, title in enumerate(titles, 1) if str(place) == name]
    if not matches:
        raise InputError(f"{source} has no sheet {name!r}. Choose one with data.sheet: {', '.join(titles)}.")
    return matches[0]


def _has_numbers(sheet: Any) -> bool:
    """In enough rows for a profile, or in a row for each profile. They may be stored as text."""
    rows = sheet.iter_rows() if sheet.height else ()
    counts = filter(None, (sum(is_number(cell_text(value)) for value in row) for row in rows))
    first = list(islice(counts, MIN_POINTS))
    return len(first) == MIN_POINTS or sum(count >= MIN_POINTS for count in first) > 1


def _rows(sheet: Any, merges: list[tuple[tuple[int, int], tuple[int, int]]]) -> list[Row]:
    """A merged cell fills its rows. In a header it also spans columns, which text cannot say, and `sheet.py` infers."""
    from python_calamine import CellError

    values = sheet.to_python(preserve_errors=True)
    top, left = sheet.start or (0, 0)
    for (first, column), (last, _) in merges:
        if 0 <= first - top < sheet.height and 0 <= column - left < sheet.width:
            for row in values[first - top + 1 : last - top + 1]:
                row[column - left] = values[first - top][column - left]
    clocked = any(isinstance(value, datetime.time) for row in values[:: 1 + len(values) // 1000] for value in row)

    def text(value: Any) -> str:
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        if isinstance(value, CellError):
            return value.value
        if clocked and isinstance(value, datetime.date) and value.year == 1900:
            value = datetime.datetime(*value.timetuple()[:6]) - DAY_ZERO
        return cell_text(value)

    rows = [(number, ("",) * left + tuple(map(text, row))) for number, row in enumerate(values, top + 1)]
    return [(number, cells) for number, cells in rows if not cells[0].startswith("# ") or any(map(is_number, cells))]
