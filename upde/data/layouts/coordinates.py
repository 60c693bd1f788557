"""Find the coordinates of individuals: columns whose names differ only in an x, a y and a z."""

import re

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.names import AXES, POSITION, Choices, first_named, named_column, named_columns, without
from upde.data.table import Table
from upde.data.units import LENGTHS
from upde.errors import InputError, Question

_LETTER = re.compile(r"(?<![a-z])x(?![a-z])|x$")
_PLAIN = re.compile(rf"((location_)?(pos(ition)?|cent(re|er|roid))[ _.]?)?x([ _.]({LENGTHS}))?")
"""A name that says nothing but that this is the x."""


def twin(x: Column, letter: str, columns: list[Column]) -> Column | None:
    """The column that has this letter where `x` has its x."""
    name, count = _LETTER.subn(letter, x.key, count=1)
    return next((column for column in columns if column.key == name), None) if count else None


def pairs(columns: list[Column]) -> list[tuple[Column, Column]]:
    """All columns of numbers whose names make an x and a y."""
    by_key = {column.key: column for column in reversed(columns)}
    named = ((x, by_key.get(_LETTER.sub("y", x.key, count=1))) for x in columns if _LETTER.search(x.key))
    return [(x, y) for x, y in named if y is not None and x.numeric]


def plain_pair(columns: list[Column]) -> tuple[Column, Column] | None:
    """The pair that is plainly the position, and no velocity or corner. Of several, the one with the shortest name."""
    plain = [pair for pair in pairs(columns) if _PLAIN.fullmatch(pair[0].key)]
    return min(plain, key=lambda pair: len(pair[0].key.partition("_")[0]), default=None)


def varies(column: Column | None) -> bool:
    """Whether there is such a column, with more than one number."""
    return column is not None and len(column.filled) > 0 and np.ptp(column.filled) > 0


def find_axes(table: Table, choices: Choices, free: list[Column], *, tracked: bool) -> list[Column]:
    """The columns of coordinates. A y that never changes means a line. Only tracks take a z."""
    if axes := named_columns(table, choices.column, "column"):
        if len(axes) > 2 + tracked:
            raise InputError(f"data.column names coordinates: up to two, or three for tracks, and not {len(axes)}.")
        return axes
    x = named_column(table, choices.x, "x") or _find_x(table, free)
    if x is None:
        return free
    rest = without(free, x)
    y = None if choices.dims == 1 else twin(x, "y", rest) or first_named(rest, AXES[1])
    if y is None and choices.dims == 2:
        raise InputError(f"{table.source} has no column y. Name both coordinates, as in data.column=[x,y].")
    if y is None or (choices.dims is None and not varies(y)):
        return [x]
    z = twin(x, "z", rest)
    return [x, y, z] if z is not None and tracked and choices.dims is None and varies(z) else [x, y]


def _find_x(table: Table, free: list[Column]) -> Column | None:
    """None if the columns that are left can be nothing but the coordinates."""
    candidates = pairs(free)
    if pair := plain_pair(free) or (candidates[0] if len(candidates) == 1 else None):
        return pair[0]
    if candidates:
        offered = " or ".join(f"[{x.title},{y.title}]" for x, y in candidates[:6])
        raise Question(f"{table.source}: which are the coordinates of the individuals? Set data.column to {offered}.")
    if x := first_named(free, AXES[0], POSITION):
        return x
    if len(free) == 1 or (len(free) == 2 and not any(column.name for column in free)):
        return None
    raise InputError(f"{table.source} has {table.titles}. Name the coordinates, as in data.column=[x,y].")
