"""Find the table in rows of cells: its header, its data, and the titles and footnotes around them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, chain, islice, zip_longest

import numpy as np

from upde.data.cells import Column, decimal_mark, is_missing, is_number, thousands_mark, tidy_name
from upde.data.layouts.names import COUNTS
from upde.data.limits import require_size
from upde.data.table import Table
from upde.data.units import unit_in
from upde.errors import InputError, Question

Row = tuple[int, tuple[str, ...]]
"""A row's number in its file, and its cells."""

_FOOTER = re.compile(
    r"\W*((grand |sub)?totals?|sum|mean|average|source|notes?|end|exported|generated)\b", re.IGNORECASE
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|deg(rees)?|rad(ians)?|°|[µμunmc]?m|px|s|min|h(ours)?|a\.?u\.?|-|%|\w+/[\w^]+", re.IGNORECASE
)
_SPOILT_NUMBER = re.compile(r"\s*((about|approx|ca)?\W*\d|#[A-Z/0]+[!?]|[-+]?(inf(inity)?|∞)\s*$)", re.IGNORECASE)


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def from_rows(
    source: str, rows: list[Row], *, delimiter: str = "", decimal: str | None = None, comment: tuple[str, ...] = ()
) -> Table:
    """The table in `rows`. `comment` is the last comment above the data, which is the header if there is no other."""
    rows = [row for row in rows if any(map(str.strip, row[1]))]
    if not rows:
        raise InputError(f"{source} holds no data.")
    middle = [cells for _, cells in rows[:: 1 + len(rows) // 100]]
    numeric = [
        place
        for place, cells in enumerate(zip_longest(*middle, fillvalue=""))
        if 2 * sum(map(is_number, cells)) >= max(sum(not is_missing(cell) for cell in cells), 1)
    ]
    if not numeric:
        raise InputError(f"{source} has no column of numbers. Its first row is {delimiter.join(rows[0][1])[:80]!r}.")
    width = Counter(map(_filled, middle)).most_common(1)[0][0]
    start = _first_data_row(rows, numeric, width)
    header, others = _header(rows[:start], width)
    headings = _headings(header, others)
    skipped = [str(number) for number, _ in others if not headings or number != headings[0]]
    notes = [f"Skipped above the data: row{'s' * (len(skipped) > 1)} {', '.join(skipped)}."] if skipped else []
    body = rows[start:]
    if header is None and len(comment) == len(body[0][1]) > 1 and not all(map(is_number, comment)):
        header = comment
    while len(body) > 1 and _is_footer(body[-1][1], body[-2][1], width):
        notes.append(f"Row {body[-1][0]} is a footnote or a total, and was skipped.")
        body.pop()
    body = body[:1] + [row for row in body[1:] if row[1] != header]
    if header is not None and delimiter == " " and len(header) > max(len(cells) for _, cells in body):
        notes.append("The row above the data has more words than there are columns, so it is taken as a title.")
        header = None
    if header is None:
        notes.append("There is no header row.")
    elif delimiter and len(header) + 1 == len(body[0][1]) == _filled(body[0][1]) and _are_row_names(body):
        header = ("", *header)
    _require_aligned(source, body, header, delimiter)
    columns = [
        [cells[place] if place < len(cells) else "" for _, cells in body] for place in range(_widest(source, body))
    ]
    names = [tidy_name(name) for name in header or ()] + [""] * len(columns)
    numbers = [(names[place], columns[place]) for place in numeric if place < len(columns)]
    decimal = decimal or _decimal(numbers, delimiter, source)
    if decimal == ",":
        notes.append("Numbers have decimal commas.")
    parsed = [
        Column.of_cells(names[i], i, cells, decimal) for i, cells in enumerate(columns) if any(map(str.strip, cells))
    ]
    parsed = [_fully_named(column, headings, others, width) for column in parsed]
    used = {column.position for column in parsed}
    if empty := [repr(name) for i, name in enumerate(names) if name and i not in used]:
        notes.append(f"Empty, and left out: {', '.join(empty[:10])}.")
    return Table(source, parsed, np.array([number for number, _ in body]), tuple(notes))


def _widest(source: str, body: list[Row]) -> int:
    widest = max(len(cells) for _, cells in body)
    require_size(source, columns=widest, cells=widest * len(body))
    return widest


def _decimal(columns: list[tuple[str, list[str]]], delimiter: str, source: str) -> str:
    """The decimal mark of some named columns, judged from an even share of each one's cells that hold a mark."""
    share = 1 + 20_000 // max(len(columns), 1)
    marked = [list(islice((cell for cell in cells if "," in cell or "." in cell), share)) for _, cells in columns]
    marks = {thousands_mark(cells) for cells in marked if cells}
    if len(marks) == 1 and (mark := marks.pop()):
        for (name, cells), of_column in zip(columns, marked, strict=True):
            if of_column:
                _require_no_thousands(source, name, cells[:: 1 + len(cells) // share], of_column[0], mark)
    return decimal_mark(chain.from_iterable(marked), delimiter, source)


def _require_no_thousands(source: str, name: str, cells: list[str], example: str, mark: str) -> None:
    """Ask about 1.261 if it stands beside 845, or is called a count."""
    whole = [int(cell) for cell in cells if re.fullmatch(r"\s*[0-9]{3}\s*", cell)]
    leading = abs(Column.of_cells("", 0, [example], mark).values[0])
    beside_hundreds = max(whole, default=0) > 10 * leading
    if beside_hundreds or COUNTS.fullmatch(name.casefold()):
        own, other = ("point", "comma") if mark == "." else ("comma", "point")
        raise Question(
            f"{source}: is {example!r} a decimal (data.decimal={own}), or does the {own} mark thousands "
            f"(data.decimal={other})?",
            {"decimal": other},
            likely=beside_hundreds,
        )


def _require_aligned(source: str, body: list[Row], header: tuple[str, ...] | None, delimiter: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    for number, cells in body:
        if header is not None and len(cells) > len(header) and _filled(cells[len(header) :]):
            raise InputError(
                f"{source}, row {number} has {len(cells)} cells, but the header has {len(header)}. "
                "Look for a stray separator, or a decimal comma in a comma-separated file."
            )
        if delimiter == " " and len(cells) != len(body[0][1]):
            raise InputError(
                f"{source}, row {number} has {len(cells)} cells, but row {body[0][0]} has {len(body[0][1])}. "
                "Between spaces, an empty cell must be written as NA."
            )


def _are_row_names(body: list[Row]) -> bool:
    """R writes row numbers without a cell for them in the header."""
    return all(cells[0].strip() == str(i) for i, (_, cells) in enumerate(body[:50], 1))


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    """The row after the header. A header may hold numbers, but not above the first column of numbers."""
    start = 0
    for index, (_, cells) in enumerate(rows[:200]):
        values = [cells[place] if place < len(cells) else "" for place in numeric]
        if is_number(values[0]) and not _numbers_columns(cells, rows[index + 1 : index + 2]):
            if 2 * _filled(cells) > width or index == len(rows) - 1:
                break
            continue
        # A row with numbers straight under a header is data, whatever its first cell holds.
        above = rows[index - 1][1]
        under_header = start == index > 0 and 1 + _filled(above[1:]) >= max(width, 2)
        if under_header and any(map(is_number, values)) and not any(map(is_number, above)):
            break
        if width == 1 and start and (is_missing(values[0]) or _SPOILT_NUMBER.match(values[0])):
            break
        start = index + 1
    if start == len(rows):
        start -= 1
    return start


def _numbers_columns(cells: tuple[str, ...], below: list[Row]) -> bool:
    """Whether this is the header 0, 1, 2, … of pandas. As a row of data, it would have a rising x below it."""
    names = [cell.strip() for cell in cells]
    counted = list(map(str, range(len(cells))))
    if len(names) < 2 or not below:
        return False
    return names == ["", *counted[:-1]] or (names == counted and bool(re.match(r"-|0\.0*$", below[0][1][0])))


def _header(above: list[Row], width: int) -> tuple[tuple[str, ...] | None, list[Row]]:
    """The header among the rows above the data, and the rest."""
    full = [row for row in above if _filled(row[1]) >= width - 1 and len(row[1]) >= min(width, 2)]
    if len(full) > 1 and all(_UNIT.fullmatch(cell.strip()) for cell in full[-1][1] if cell.strip()):
        full.pop()
    if not full:
        full = [row for row in above[-1:] if _filled(row[1]) > 1]
    return full[-1][1] if full else None, [row for row in above if not full or row is not full[-1]]


def _headings(header: tuple[str, ...] | None, others: list[Row]) -> Row | None:
    """A further row that tells apart the columns whose names repeat. A cell of it spans the empty ones after it."""
    names = [tidy_name(name) for name in header or ()]
    named = [place for place, name in enumerate(names) if name]
    if len({names[place] for place in named}) == len(named):
        return None
    for number, cells in reversed(others):
        padded = [*map(tidy_name, cells), *[""] * len(names)]
        spanned: tuple[str, ...] = tuple(accumulate(padded, lambda left, cell: cell or left))
        if len({(spanned[place], names[place]) for place in named}) == len(named):
            return number, spanned
    return None


def _fully_named(column: Column, headings: Row | None, others: list[Row], width: int) -> Column:
    """With its heading before its name, and the names that further header rows give it."""
    place = column.position
    cells = [(tidy_name(cells[place]), _filled(cells)) for _, cells in others if place < len(cells)]
    units = (cell.strip("()[]") for cell, _ in cells if cell and unit_in(f" {cell}") == cell.strip("()[]"))
    above = tuple(cell for cell, filled in cells if filled >= max(width - 1, 2))
    column = replace(column, above=above, unit=next(units, ""))
    if headings is None or place >= len(headings[1]) or headings[1][place] in ("", column.name):
        return column
    heading = headings[1][place]
    if place == 0 and headings[1][1] != heading:
        return replace(column, name=column.name or heading)  # The first column's own name may stand in either row.
    return replace(column, name=f"{heading} {column.name}".strip(), heading=heading)


def _is_footer(cells: tuple[str, ...], above: tuple[str, ...], width: int) -> bool:
    first = next(cell for cell in cells if cell.strip())
    if is_number(first) or is_missing(first) or (first in above and _filled(cells) > 1):
        return False
    lone = _filled(cells) == 1 and (width > 1 or len(first.split()) > 2)
    return lone or bool(_FOOTER.match(first))
