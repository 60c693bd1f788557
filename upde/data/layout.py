"""Decide what a table's columns mean. Where that is ambiguous, ask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.data.axis import find_lattice
from upde.data.cells import Column
from upde.data.observations import Profile
from upde.data.rows import group_rows, read_points, read_times, single_value, split_by_time
from upde.data.sources import split_list
from upde.data.table import Table
from upde.errors import InputError

_POSITION = re.compile(
    r"(x|θ|theta|φ|phi|pos(ition)?|angle|direction|bearing|location|distance|bin|cent(re|er)|deg(rees)?|hour)([ _.].*)?"
)
_COUNTS = re.compile(r"(.*[ _])?counts?([ _\d].*)?|n")
_INDEX = re.compile(r"|unnamed.*|index|idx|row|#|no\.?|\.\.\.1")
_GROUP = re.compile(r"profile|group|replicate|rep|series|sample|experiment|id|name")
_ERROR_BAR = re.compile(r"(.*[ _])?(sd|se|sem|std|stdev|stderr|err|error)")


@dataclass(frozen=True)
class Choices:
    """What the user said about the columns."""

    kind: str | None = None
    x: str | None = None
    column: str | Sequence[str] | None = None
    group: str | None = None
    condition: str | None = None
    time: str | None = None
    dims: int | None = None


@dataclass(frozen=True)
class Layout:
    """A table's profiles. Their x is sorted but not yet checked against a period, and their y may hold NaN."""

    profiles: list[Profile]
    kind: str
    positions: list[Column]
    notes: list[str]


def interpret(table: Table, choices: Choices) -> Layout:
    """Read `table` as profiles."""
    notes: list[str] = []
    x = table.column(choices.x, "data.x") if choices.x is not None else None
    values = _named_values(table, choices.column)
    group = table.column(choices.group, "data.group") if choices.group is not None else None
    condition = table.column(choices.condition, "data.condition") if choices.condition is not None else None
    free = _without(table.columns, x, group, condition, *values)
    kappa, sigma = (_take(free, names) for names in (("kappa", "κ"), ("sigma", "σ")))
    if free and free[0].position == 0 and _is_index(free[0], table):
        notes.append(f"{free.pop(0).title.capitalize()} only numbers the rows, and was not used.")
    time = _time(table, choices, free, [x, *values])
    labels = [c for c in free if not c.numeric or _GROUP.fullmatch(c.key)]
    numbers = _without(free, *labels)
    positions, values, samples = _roles(table, choices, x, values, numbers, notes)
    if choices.column is None and len(values) > 1 and (bars := [c for c in values if _ERROR_BAR.fullmatch(c.key)]):
        raise InputError(
            f"{table.source}: is {bars[0].title!r} a profile or an error bar? Name the profiles with data.column, "
            "or call the column sigma."
        )
    keys = [c for c in (group, condition) if c is not None]
    if group is None and positions and not samples and len(labels) == 1:
        places = np.column_stack(
            [*(table.numbers(c) for c in positions), *([] if time is None else [read_times(table, time)])]
        )
        keys += labels if len(np.unique(np.nan_to_num(places, nan=np.inf), axis=0)) < len(places) else []
    if group is None and kappa is not None and len(np.unique(table.numbers(kappa))) > 1:
        keys += [] if keys else [kappa]
    if keys:
        notes.append(f"Rows are sorted into profiles by {' and '.join(repr(key.title) for key in keys)}.")
    if time is not None:
        notes.append(f"{time.title!r} is the time of each snapshot. To ignore it, set data.time=none.")
    if unused := _without(free, *positions, *values, *keys):
        notes.append(f"Not used: {', '.join(repr(c.title) for c in unused[:10])}{' and more' * (len(unused) > 10)}.")

    kind = "samples" if samples else choices.kind or _kind(table, values)
    profiles, conditions = [], None if condition is None else condition.labels()
    for name, moment, rows in split_by_time(table, group_rows(table, keys), time):
        known = {} if kappa is None else {"kappa": float(single_value(table, kappa, rows, table.numbers(kappa)[rows]))}
        label, series = None if conditions is None else conditions[rows[0]], None if moment is None else name
        for column in values[:1] if samples and positions else values:
            parts = [name, "" if moment is None else f"t = {moment:g}"]
            title = ", ".join(part for part in parts if part)
            title = column.title if not title else title if len(values) == 1 else f"{title}: {column.title}"
            points = read_points(table, kind, positions, column, sigma, rows)
            profiles.append(Profile(title, *points, known, label, moment, series, column.title))
    return Layout(profiles, kind, positions or values[:1] * samples, notes)


def _without(columns: Sequence[Column], *taken: Column | None) -> list[Column]:
    places = {column.position for column in taken if column is not None}
    return [column for column in columns if column.position not in places]


def _roles(
    table: Table, choices: Choices, x: Column | None, values: list[Column], numbers: list[Column], notes: list[str]
) -> tuple[list[Column], list[Column], bool]:
    """The columns of positions, those of values, and whether the rows are raw samples."""
    if plane := _plane(table, choices, x, values, numbers):
        notes.append(f"{plane[0].title!r} and {plane[1].title!r} are the positions on a plane.")
        rest = [] if choices.kind == "samples" else values or _without(numbers, *plane)
        if not rest and choices.kind not in (None, "samples"):
            raise InputError(f"{table.source} has no column of values beside x and y. Its columns: {table.titles}.")
        return plane, rest or plane[:1], not rest
    if choices.kind == "samples" or (choices.kind is None and len(numbers) + len(values) + (x is not None) == 1):
        values = values or ([x] if x is not None else numbers)
        if len(values) != 1 and choices.column is None:
            raise InputError(f"{table.source}: which column holds the samples? Set data.column: {table.titles}.")
        if choices.kind is None:
            _require_like_samples(table, values[0])
        return [], values, True
    if x is None and len(numbers) + len(values) > 1:
        x = _position(table, numbers, notes)
    values = values or _without(numbers, x)
    if not values:
        raise InputError(f"{table.source} has no column of values beside the positions. Its columns: {table.titles}.")
    return [] if x is None else [x], values, False


def _plane(
    table: Table, choices: Choices, x: Column | None, values: list[Column], numbers: list[Column]
) -> list[Column]:
    """The columns x and y, if they are positions: on request, or because values stand on a lattice of them."""
    x, y = x or _take(list(numbers), ("x",)), _take(list(numbers), ("y",))
    if choices.dims == 2:
        pair = [x, y] if x and y else values if choices.kind == "samples" and values else numbers[:2]
        if len(pair) != 2:
            raise InputError(
                f"{table.source}: on a plane, the positions need the columns x and y. It has {table.titles}."
            )
        return pair
    if x is None or y is None or choices.dims == 1:
        return []
    if choices.kind == "samples":
        return [] if values else [x, y]
    if not values and len(numbers) < 3:
        return []
    pairs = np.unique(np.column_stack([table.numbers(x), table.numbers(y)]), axis=0)
    counts = [len(np.unique(column)) for column in pairs.T]
    return [x, y] if min(counts) >= 4 and counts[0] * counts[1] <= 2 * len(pairs) else []


def _time(table: Table, choices: Choices, free: list[Column], named: list[Column | None]) -> Column | None:
    """Take the column of times from `free`. Unasked, that is a `t` or `time` that repeats beside a position."""
    if choices.time is not None:
        if choices.time.casefold() == "none":
            _take(free, ("t", "time"))
            return None
        column = table.column(choices.time, "data.time")
        free[:] = _without(free, column)
        return column
    column = _take(list(free), ("t", "time"))
    placed = named[0] is not None or any(c is not None and _POSITION.fullmatch(c.key) for c in (*free, *named))
    if column is None or not placed or 4 * len(set(column.labels())) > len(table.rows):
        return None
    free[:] = _without(free, column)
    return column if len(set(column.labels())) > 1 else None


def _named_values(table: Table, names: str | Sequence[str] | None) -> list[Column]:
    if isinstance(names, str):
        names = [names] if table.find(names) is not None else split_list(names)
    return [table.column(str(name), "data.column") for name in names or []]


def _take(columns: list[Column], keys: tuple[str, ...]) -> Column | None:
    place = next((i for i, column in enumerate(columns) if column.key in keys), None)
    return None if place is None else columns.pop(place)


def _repeats(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return len(np.unique(values)) < len(values)


def _is_index(column: Column, table: Table) -> bool:
    """Whole, distinct numbers without a name, unless they are the only thing that can be the position."""
    values, rest = column.values, table.columns[1:]
    if not rest or not _INDEX.fullmatch(column.key) or not (values == values.round()).all() or _repeats(values):
        return False
    if np.ptp(values) >= 2 * len(values):
        return False
    if any(_POSITION.fullmatch(other.key) or other.clock for other in rest):
        return True
    following = rest[0].values[np.isfinite(rest[0].values)]
    if not _repeats(following) and find_lattice(np.sort(following)) is not None:
        return True
    return len(rest) == 1 and bool(rest[0].name)


def _position(table: Table, numbers: list[Column], notes: list[str]) -> Column:
    named = [c for c in numbers if c.key == "x"] or [c for c in numbers if _POSITION.fullmatch(c.key) or c.clock]
    if len(named) == 1:
        return named[0]
    first = numbers[0].values[np.isfinite(numbers[0].values)] if numbers else np.empty(0)
    distinct = np.unique(first)
    rising = (np.diff(first) > 0).mean() > 0.8 if len(first) > 1 else False
    if len(distinct) >= 4 and (rising or find_lattice(distinct) is not None):
        notes.append(f"The first column of numbers, {numbers[0].title!r}, is taken as the position.")
        return numbers[0]
    raise InputError(
        f"{table.source}: which column holds the positions? Set data.x to one of {table.titles}. "
        "For raw samples, set data.kind=samples and data.column."
    )


def _require_like_samples(table: Table, column: Column) -> None:
    """A lone column that varies smoothly from row to row, but is not sorted, may be a profile without its x."""
    values = table.numbers(column)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) > 8 and 0.2 < (steps >= 0).mean() < 0.8 and steps.var() < 0.4 * values.var():
        raise InputError(
            f"{table.source} has one column, which varies smoothly. Set data.kind=density if it is a profile at evenly "
            "spaced positions, or data.kind=samples if it holds raw samples."
        )


def _kind(table: Table, columns: list[Column]) -> str:
    values = np.concatenate([table.numbers(column) for column in columns])
    values = values[np.isfinite(values)]
    if (values != values.round()).any() or (values < 0).any() or all("densit" in c.key for c in columns):
        return "density"
    if all(_COUNTS.fullmatch(column.key) for column in columns):
        return "counts"
    raise InputError(
        f"{table.source}: the values are all whole numbers. Are they counts in bins (data.kind=counts) or "
        "measured densities (data.kind=density)?"
    )
