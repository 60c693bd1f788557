"""Find the table in rows of cells: its header, its data, and the titles and footnotes around them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np

from upde.data.cells import Column, decimal_mark, is_missing, is_number
from upde.errors import InputError

MAX_CELLS = 10_000_000
Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""

_FOOTER = re.compile(
    r"\W*((grand |sub)?totals?|sum|mean|average|source|notes?|end|exported|generated)\b", re.IGNORECASE
)
_UNIT = re.compile(r"[(\[].*[)\]]|deg(rees)?|rad(ians)?|°|[µunmc]?m|h(ours)?|a\.?u\.?|-|%|1/\w+", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns of equal length from `source`. `rows` are their row numbers there."""

    source: str
    columns: list[Column]
    rows: np.ndarray
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.columns or len(self.rows) == 0:
            raise InputError(f"{self.source} holds no data.")
        require_size(len(self.rows) * len(self.columns), self.source)

    @property
    def titles(self) -> str:
        """The columns' names, for a message."""
        names = [repr(column.title) for column in self.columns]
        return ", ".join(names if len(names) <= 12 else [*names[:12], "…"])

    def find(self, name: str) -> Column | None:
        """The column with this name in any letter case, or at this place, counted from 1."""
        name = name.strip()
        for matches in (
            lambda column: column.title == name,
            lambda column: name.casefold() in (column.title.casefold(), column.key),
            lambda column: name == str(column.position + 1),
        ):
            if found := [column for column in self.columns if matches(column)]:
                if len(found) > 1:
                    raise InputError(f"{self.source} has several columns named {name!r}. Give its place, from 1.")
                return found[0]
        return None

    def column(self, name: str, key: str) -> Column:
        """Like `find`, but the column must be there. `key` is the setting that named it."""
        if (column := self.find(name)) is None:
            raise InputError(f"{key}: {self.source} has no column {name!r}. Its columns are {self.titles}.")
        return column

    def numbers(self, column: Column) -> np.ndarray:
        """A column's values, with NaN where missing. Refuses a cell that is not a number."""
        if column.bad.any():
            first = int(column.bad.argmax())
            cell = "an infinite value" if column.cells is None else repr(column.cells[first].strip())
            raise InputError(f"{self.place(first, column)}: {cell} is not a number. Correct the cell, or empty it.")
        return column.values

    def place(self, index: int, column: Column) -> str:
        """Where a cell is, for a message."""
        name = f"column {column.name!r}" if column.name else column.title
        return f"{self.source}, row {self.rows[index]}, {name}"


def require_size(cells: int, source: str) -> None:
    """Refuse a table past the limit."""
    if cells > MAX_CELLS:
        raise InputError(f"{source} has over {MAX_CELLS:,} cells, which is the limit. Bin or thin the data.")


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def from_rows(
    source: str, rows: list[Row], *, delimiter: str = "", decimal: str | None = None, comment: list[str] | None = None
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
    header, notes = _header(rows[:start], width)
    body = rows[start:]
    if header is None and comment is not None and len(comment) == len(body[0][1]) and len(comment) > 1:
        header = comment
    while len(body) > 1 and _is_footer(body[-1][1], numeric, width):
        notes.append(f"Row {body[-1][0]} is a footnote or a total, and was skipped.")
        body.pop()
    body = [row for row in body if row[1] != header]
    if header is None:
        notes.append("There is no header row.")
    elif delimiter and len(header) + 1 == len(body[0][1]) == _filled(body[0][1]) and _are_row_names(body):
        header = ["", *header]
    for number, cells in body:
        if header is not None and len(cells) > len(header) and _filled(cells[len(header) :]):
            raise InputError(
                f"{source}, row {number} has {len(cells)} cells, but the header has {len(header)}. "
                "Look for a stray separator, or a decimal comma in a comma-separated file."
            )
    columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
    if decimal is None:
        commas = any("," in "".join(columns[place]) for place in numeric if place < len(columns))
        cells = chain.from_iterable(columns[place][:5000] for place in numeric[:50] if place < len(columns))
        decimal = decimal_mark(cells, delimiter, source) if commas else "."
    if decimal == ",":
        notes.append("Numbers have decimal commas.")
    names = [" ".join(name.split()) for name in header or []] + [""] * len(columns)
    parsed = [
        Column.of_cells(names[i], i, cells, decimal) for i, cells in enumerate(columns) if any(map(str.strip, cells))
    ]
    return Table(source, parsed, np.array([number for number, _ in body]), tuple(notes))


def _are_row_names(body: list[Row]) -> bool:
    """R writes row numbers without a cell for them in the header."""
    return all(cells[0].strip() == str(i) for i, (_, cells) in enumerate(body[:50], 1))


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    """The row after the header. A header may hold numbers, but not above the first column of numbers."""
    start = 0
    for index, (_, cells) in enumerate(rows[:200]):
        values = [cells[place] if place < len(cells) else "" for place in numeric]
        counting = [cell.strip() for cell in cells] == ["", *map(str, range(len(cells) - 1))]
        if is_number(values[0]) and not counting:
            if 2 * _filled(cells) > width or index == len(rows) - 1:
                break
            continue
        # A row with numbers straight under a header is data, whatever its first cell holds.
        under_header = start == index > 0 and _filled(rows[index - 1][1]) >= max(width, 2)
        if under_header and any(map(is_number, values)) and not any(map(is_number, rows[index - 1][1])):
            break
        if width == 1 and start and (is_missing(values[0]) or re.match(r"\s*[-+.]?\d", values[0])):
            break
        start = index + 1
    if start == len(rows):
        start -= 1
    return start


def _header(above: list[Row], width: int) -> tuple[list[str] | None, list[str]]:
    """The header among the rows above the data, and a note on the rest."""
    full = [row for row in above if _filled(row[1]) >= width - 1 and len(row[1]) >= min(width, 2)]
    if len(full) > 1 and all(_UNIT.fullmatch(cell.strip()) for cell in full[-1][1] if cell.strip()):
        full.pop()
    if not full:
        full = [row for row in above[-1:] if _filled(row[1]) > 1]
    skipped = [str(row[0]) for row in above if not full or row is not full[-1]]
    notes = [f"Skipped above the data: row{'s' * (len(skipped) > 1)} {', '.join(skipped)}."] if skipped else []
    return full[-1][1] if full else None, notes


def _is_footer(cells: list[str], numeric: list[int], width: int) -> bool:
    first = next(cell for cell in cells if cell.strip())
    if is_number(first) or is_missing(first):
        return False
    in_number_column = cells.index(first) in numeric
    lone = _filled(cells) == 1 and (width > 1 or len(first.split()) > 2)
    return lone or bool(_FOOTER.match(first) and (in_number_column or _filled(cells) < width))
