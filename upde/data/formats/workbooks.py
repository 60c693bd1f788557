"""Excel and OpenDocument workbooks."""

import datetime
import io
from dataclasses import replace
from typing import Any

from upde.data.cells import is_number
from upde.data.formats.arrays import as_image, cell_text
from upde.data.formats.options import Options
from upde.data.formats.outlines import Outline, outlines
from upde.data.formats.sheet import Row, from_rows
from upde.data.limits import require_size
from upde.data.table import Table
from upde.errors import InputError, Question

DAY_ZERO = datetime.datetime(1899, 12, 31)
"""Excel shows 24 hours or more, in the format of a clock, as a date just after this."""


def read_workbook(raw: bytes, source: str, options: Options) -> list[Table]:
    """The sheet that `options` name, or else the only one that holds numbers."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    outline_of = outlines(raw, source)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = [metadata.name for metadata in book.sheets_metadata if metadata.typ == SheetTypeEnum.WorkSheet]
    wanted = titles if options.sheet is None else [_named(source, titles, options.sheet)]
    found: list[tuple[Any, Outline]] = []
    for title in wanted:
        outline = outline_of(title)
        sheet = book.get_sheet_by_name(title)
        require_size(source, rows=sheet.height, cells=sheet.height * sheet.width)
        if not found or _has_numbers(sheet):
            found.append((sheet, outline))
    chosen = [pair for pair in found if _has_numbers(pair[0])] or found
    if len(names := [sheet.name for sheet, _ in chosen]) > 1:
        text = f"{source} has several sheets with numbers. Choose one with data.sheet: {', '.join(names)}."
        raise Question(text, {"sheet": names[0]})
    table = from_rows(source, _rows(*chosen[0]), decimal=options.decimal)
    return [as_image(replace(table, notes=(f"{source}: sheet {names[0]!r}.", *table.notes)), options)]


def _named(source: str, titles: list[str], name: str) -> str:
    """A name beats a place."""
    matches = [title for title in titles if title.casefold() == name.casefold()]
    matches += [title for place, title in enumerate(titles, 1) if str(place) == name]
    if not matches:
        raise InputError(f"{source} has no sheet {name!r}. Choose one with data.sheet: {', '.join(titles)}.")
    return matches[0]


def _has_numbers(sheet: Any) -> bool:
    return (
        sum(any(isinstance(value, int | float | datetime.time) for value in row) for row in sheet.to_python(nrows=50))
        >= 4
    )


def _rows(sheet: Any, outline: Outline) -> list[Row]:
    """A merged cell fills its rows. In a header it also spans columns, which text cannot say, and `sheet.py` infers."""
    values = sheet.to_python()
    (top, left) = sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if first >= top and 0 <= column - left < sheet.width:
            for row in values[first - top + 1 : last - top + 1]:
                row[column - left] = values[first - top][column - left]
    for (number, column), error in outline.errors.items():
        if 0 <= number - top < sheet.height and 0 <= column - left < sheet.width:
            values[number - top][column - left] = error
    clocked = any(isinstance(value, datetime.time) for row in values[:: 1 + len(values) // 1000] for value in row)
    margin = ("",) * left
    rows = [(top + i, margin + tuple(_text(value, clocked) for value in row)) for i, row in enumerate(values, 1)]
    return [(number, cells) for number, cells in rows if not cells[0].startswith("# ") or any(map(is_number, cells))]


def _text(value: Any, clocked: bool) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if clocked and isinstance(value, datetime.date) and value.year == 1900:
        value = datetime.datetime(*value.timetuple()[:6]) - DAY_ZERO
    return cell_text(value)
