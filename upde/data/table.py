"""Columns of equal length, and where they came from."""

from dataclasses import dataclass

import numpy as np

from upde.data.cells import Column, tidy_name
from upde.errors import InputError

MAX_CELLS = 10_000_000
MAX_ROWS = 2_000_000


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
        require_size(len(self.rows) * len(self.columns), self.source, len(self.rows))

    @property
    def titles(self) -> str:
        """The columns' names, for a message."""
        names = [repr(column.title) for column in self.columns]
        return ", ".join(names if len(names) <= 12 else [*names[:12], "…"])

    def find(self, name: str) -> Column | None:
        """The column with this name in any letter case, or at this place, counted from 1."""
        name = tidy_name(str(name))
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
        if (first := column.first_bad) is not None:
            cell = "an infinite value" if column.cells is None else repr(column.cells[first].strip()[:60])
            raise InputError(f"{self.place(first, column)}: {cell} is not a number. Correct the cell, or empty it.")
        return column.values

    def place(self, index: int, column: Column) -> str:
        """Where a cell is, for a message."""
        name = f"column {column.name!r}" if column.name else column.title
        return f"{self.source}, row {self.rows[index]}, {name}"


def require_size(cells: int, source: str, rows: int = 0) -> None:
    """Refuse a table past the limits."""
    if rows > MAX_ROWS:
        raise InputError(f"{source} has over {MAX_ROWS:,} rows, which is the limit. Bin or thin the data.")
    if cells > MAX_CELLS:
        raise InputError(f"{source} has over {MAX_CELLS:,} cells, which is the limit. Bin or thin the data.")
