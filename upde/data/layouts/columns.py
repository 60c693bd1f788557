"""Decide what a table's columns mean. Where that is ambiguous, ask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upde.data.axis import find_lattice, is_linear
from upde.data.cells import Column
from upde.data.layouts.rows import (
    GROUP,
    find_keys,
    group_rows,
    on_lattice,
    read_points,
    read_potential,
    require_few_profiles,
    single_value,
    split_by_time,
)
from upde.data.observations import Profile
from upde.data.sources import split_list
from upde.data.table import Table
from upde.errors import InputError

_POSITION = re.compile(
    r"(x|θ|theta|φ|phi|pos(ition)?|angle|direction|bearing|location|distance|bin|cent(re|er)|deg(rees)?|hour)([ _.].*)?"
)
_AXES = [re.compile(rf"((pos(ition)?|cent(re|er|roid))[ _.])?{name}([ _.].*)?") for name in "xy"]
_EDGES = [
    re.compile(rf"(.*[ _.])?({words})([ _.]edge)?")
    for words in ("from|start|left|low(er)?|min", "to|end|right|high|upper|max")
]
_TIME = re.compile(r"(t|time)([ _/](s|sec|seconds|min|minutes|h|hr|hours|d|days))?")
_DENSITY = re.compile(r".*densit.*|state \d.*")
_COUNTS = re.compile(r"(.*[ _])?counts?([ _\d].*)?|n|(n|num|number)([ _]of)?[ _]?cells?([ _\d].*)?")
_INDEX = re.compile(r"|unnamed.*|index|idx|row|#|no\.?|\.\.\.1")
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
    potential: str | Sequence[str] | None = None


@dataclass(frozen=True)
class Layout:
    """A table's profiles. Their x is sorted but not yet checked against a period, and their y may hold NaN."""

    profiles: list[Profile]
    kind: str
    positions: list[Column]
    notes: list[str]
    time_name: str


def interpret(table: Table, choices: Choices) -> Layout:
    """Read `table` as profiles."""
    notes: list[str] = []
    x, group, condition = (_named(table, getattr(choices, key), key) for key in ("x", "group", "condition"))
    values, potentials = (_named_columns(table, getattr(choices, key), key) for key in ("column", "potential"))
    free = _without(table.columns, x, group, condition, *values, *potentials)
    kappa, sigma = _take(free, "kappa|κ"), _take(free, "sigma|σ")
    for index in [column for column in free if _is_index(column, table, x)]:
        notes.append(f"{index.title.capitalize()} only numbers the rows, and was not used.")
        free = _without(free, index)
    time = _time(table, choices, free, [x, *values], notes)
    labels = [column for column in free if _is_label(column)]
    positions, values, samples = _roles(table, choices, x, values, _without(free, *labels), notes)
    keys = list({c.position: c for c in (group, condition) if c is not None}.values())
    if choices.group is None:
        keys += find_keys(table, keys, labels, kappa, [] if samples else positions, time)
    groups = group_rows(table, keys)
    if choices.column is None and not samples:
        values = _profile_columns(table, values, positions, groups)
    kind = "samples" if samples else choices.kind or _kind(table, values, sigma)
    if sigma is not None and kind != "density":
        free, sigma = [*free, sigma], None
    if keys:
        notes.append(f"Rows are sorted into profiles by {' and '.join(repr(key.title) for key in keys)}.")
    for known, meaning in ((kappa, "each profile's known κ"), (sigma, "the known noise level")):
        notes += [] if known is None else [f"{known.title!r} is {meaning}."]
    if samples and (missing := sum(len(table.rows) - len(column.filled) for column in values)):
        notes.append(f"{missing:,} missing sample{'s are' if missing > 1 else ' is'} left out.")
    if unused := _without(free, *positions, *values, *keys):
        notes.append(f"Not used: {', '.join(repr(c.title) for c in unused[:10])}{' and more' * (len(unused) > 10)}.")
        if samples and not keys and labels:
            notes.append("All samples are pooled. To split them by a column, set data.group.")
    landscapes = _potential_of_each(values, potentials, kind, notes)

    profiles: list[Profile] = []
    for name, moment, rows in split_by_time(table, groups, time):
        require_few_profiles(len(profiles) + len(values))
        given = {} if kappa is None else {"kappa": float(single_value(table, kappa, rows, table.numbers(kappa)[rows]))}
        label, series = None if condition is None else condition.label(rows[0]), None if moment is None else name
        for column, landscape in zip(values, landscapes, strict=True):
            parts = [name, "" if moment is None else f"t = {moment:g}"]
            title = ", ".join(part for part in parts if part)
            title = column.title if not title else title if len(values) == 1 else f"{title}: {column.title}"
            points = read_points(table, kind, positions, column, sigma, rows)
            potential = None if landscape is None else read_potential(table, positions, landscape, rows, title)
            described = replace(points, name=title, known=given, condition=label, time=moment, series=series)
            profiles.append(replace(described, column=column.title, potential=potential))
    return Layout(profiles, kind, positions or values[:1] * samples, notes, "t" if time is None else time.name or "t")


def _potential_of_each(
    values: list[Column], potentials: list[Column], kind: str, notes: list[str]
) -> Sequence[Column | None]:
    """One potential serves all columns of values, or each has its own."""
    if not potentials:
        return [None] * len(values)
    if kind == "samples":
        raise InputError("data.potential needs densities or counts, as raw samples leave gaps. Bin them.")
    if len(potentials) not in (1, len(values)):
        raise InputError(
            f"data.potential names {len(potentials)} columns. Name one, or one for each of "
            f"{', '.join(repr(column.title) for column in values)}, in that order."
        )
    pairs = list(zip(values, potentials * (len(values) // len(potentials)), strict=True))
    of_each = [f"{potential.title!r} is the known potential of {column.title!r}." for column, potential in pairs[:10]]
    notes += of_each if len(potentials) > 1 else [f"{potentials[0].title!r} is each profile's known potential."]
    return [potential for _, potential in pairs]


def _declined(name: str | None) -> bool:
    return name is not None and str(name).casefold() == "none"


def _named(table: Table, name: str | None, key: str) -> Column | None:
    return None if name is None or _declined(name) else table.column(name, f"data.{key}")


def _is_label(column: Column) -> bool:
    """Whether it names rows. A position stays one however spoilt, so that its first bad cell is reported."""
    if _POSITION.fullmatch(column.key) and len(column.filled):
        return False
    return not column.numeric or (bool(GROUP.fullmatch(column.key)) and column.whole)


def _profile_columns(
    table: Table, values: list[Column], positions: list[Column], groups: list[tuple[str, np.ndarray]]
) -> list[Column]:
    """The columns that are profiles, where data.column does not say."""
    if len(groups) > 1 and len(values) > 1:  # What is constant in every group describes it, like a temperature.
        values = [c for c in values if any(len(np.unique(c.values[rows])) > 1 for _, rows in groups)] or values
    for column in values:
        if _TIME.fullmatch(column.key):
            other = "a time (data.time), or beside raw samples (data.kind=samples)"
        elif len(values) > 1 and _ERROR_BAR.fullmatch(column.key):
            other = "an error bar (call the column sigma)"
        elif len(values) > 1 and any(is_linear(column.values, axis.values) for axis in positions):
            other = "the position again"
        else:
            continue
        raise InputError(f"{table.source}: is {column.title!r} a profile, or {other}? Name profiles with data.column.")
    return values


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
    lone = len(numbers) + len(values) + (x is not None) == 1 and not _declined(choices.x)
    if choices.kind == "samples" or (choices.kind is None and lone):
        values = values or ([x] if x is not None else numbers)
        if not values or (len(values) > 1 and choices.column is None):
            raise InputError(f"{table.source}: which column holds the samples? Set data.column: {table.titles}.")
        if choices.kind is None:
            _require_like_samples(table, values[0])
        return [], values, True
    if choices.x is None and (edges := _bin_edges(table, numbers)):
        notes.append(f"{edges[0].title!r} and {edges[1].title!r} are the edges of bins, whose centres are used.")
        x, numbers = (
            replace(edges[0], name="x", values=(edges[0].values + edges[1].values) / 2),
            _without(numbers, *edges),
        )
    elif choices.x is None and len(numbers) + len(values) > 1:
        x = _position(table, numbers, notes)
    values = values or _without(numbers, x)
    if not values:
        raise InputError(f"{table.source} has no column of values beside the positions. Its columns: {table.titles}.")
    return [] if x is None else [x], values, False


def _bin_edges(table: Table, numbers: list[Column]) -> list[Column]:
    low, high = (_take(list(numbers), pattern) for pattern in _EDGES)
    if low is None or high is None:
        return []
    meeting = np.isin(high.values, low.values).mean() > 0.5
    return [low, high] if meeting and (table.numbers(high) > table.numbers(low)).all() else []


def _plane(
    table: Table, choices: Choices, x: Column | None, values: list[Column], numbers: list[Column]
) -> list[Column]:
    """The columns x and y, if they are positions: on request, or because values stand on a lattice of them."""
    x, y = x or _take(list(numbers), _AXES[0]), _take(list(numbers), _AXES[1])
    if choices.dims == 2:
        rest = values if choices.kind == "samples" and values else _without(numbers, x)[: 1 if x else 2]
        pair = [x, y] if x and y else [x, *rest] if x else rest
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
    if on_lattice(table.numbers(x), table.numbers(y)):
        return [x, y]
    scattered = (np.diff(x.filled) < 0).sum() > 0.3 * len(x.filled) and find_lattice(np.unique(x.filled)) is None
    if scattered and not values and y.key == "y":
        raise InputError(f"{table.source}: is y a second position (grid.dims=2), or a profile along x (grid.dims=1)?")
    return []


def _time(
    table: Table, choices: Choices, free: list[Column], named: list[Column | None], notes: list[str]
) -> Column | None:
    """Take the column of times from `free`. Unasked, that is a `t` or `time` that repeats beside a position."""
    column = _named(table, choices.time, "time") or _take(list(free), _TIME)
    if column is None:
        return None
    if choices.time is None:
        placed = named[0] is not None or any(c and _POSITION.fullmatch(c.key) for c in (*free, *named))
        if not placed or 4 * len(column.levels[0]) > len(table.rows):
            return None
    free[:] = _without(free, column)
    if _declined(choices.time) or (choices.time is None and len(column.levels[0]) == 1):
        notes.append(f"{column.title!r} was not used: all profiles are taken as steady.")
        return None
    notes.append(f"{column.title!r} is the time of each snapshot. To ignore it, set data.time=none.")
    return column


def _named_columns(table: Table, names: str | Sequence[str] | None, key: str) -> list[Column]:
    if isinstance(names, str):
        names = [names] if table.find(names) is not None else split_list(names)
    return [table.column(name, f"data.{key}") for name in ([] if names is None else np.ravel(names).tolist())]


def _take(columns: list[Column], pattern: str | re.Pattern) -> Column | None:
    place = next((i for i, column in enumerate(columns) if re.fullmatch(pattern, column.key)), None)
    return None if place is None else columns.pop(place)


def _repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values)


def _is_index(column: Column, table: Table, x: Column | None) -> bool:
    """Whole numbers without a name of their own, unless they are the only thing that can be the position."""
    if not _INDEX.fullmatch(column.key) or not column.numeric or not column.whole or len(table.columns) == 1:
        return False
    first = column is table.columns[0]
    counting = not _repeats(column.filled) and np.ptp(column.filled) < 2 * len(column.filled)
    if not first and not counting:
        return False
    rest = _without(table.columns, column)
    if any(_POSITION.fullmatch(other.key) or (other.name and (other.clock or other is x)) for other in rest):
        return True  # Filtering or joining data frames leaves gaps and repeats in their index.
    if not first or not counting:
        return False
    if rest[0].clock or (not _repeats(rest[0].filled) and find_lattice(np.sort(rest[0].filled)) is not None):
        return True
    return bool(rest[0].name) and sum(not _is_label(other) for other in rest) == 1


def _position(table: Table, numbers: list[Column], notes: list[str]) -> Column:
    named = [c for c in numbers if c.key == "x"] or [c for c in numbers if _POSITION.fullmatch(c.key) or c.clock]
    if len(named) == 1:
        return named[0]
    first = numbers[0].filled if numbers else np.empty(0)
    distinct = np.unique(first)
    rising = (np.diff(first) > 0).mean() > 0.8 if len(first) > 1 else False
    if len(distinct) >= 4 and (rising or find_lattice(distinct) is not None):
        notes.append(f"The first column of numbers, {numbers[0].title!r}, is taken as the position.")
        return numbers[0]
    raise InputError(
        f"{table.source}: which column holds the positions? Set data.x to one of {table.titles}. "
        "If none does, set data.x=none, or grid.dims=2 for an image. For raw samples, set data.kind=samples and "
        "data.column."
    )


def _require_like_samples(table: Table, column: Column) -> None:
    """A lone column that varies smoothly from row to row, but is not sorted, may be a profile without its x."""
    values = table.numbers(column)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) > 8 and steps[0] and np.allclose(steps, steps[0], atol=0):
        raise InputError(
            f"{table.source} has only {column.title!r}, whose numbers are evenly spaced. Is the column of values "
            "missing? If these are raw samples, set data.kind=samples."
        )
    if len(steps) > 8 and 0.2 < (steps >= 0).mean() < 0.8 and steps.var() < 0.4 * values.var():
        raise InputError(
            f"{table.source} has one column, which varies smoothly. Set data.kind=density if it is a profile at evenly "
            "spaced positions, or data.kind=samples if it holds raw samples."
        )


def _kind(table: Table, columns: list[Column], sigma: Column | None) -> str:
    measured = any((table.numbers(column) < 0).any() or not column.whole for column in columns)
    if measured or sigma is not None or all(_DENSITY.fullmatch(column.key) for column in columns):
        return "density"
    if all(_COUNTS.fullmatch(column.key) for column in columns):
        return "counts"
    raise InputError(
        f"{table.source}: the values are all whole numbers. Are they counts in bins (data.kind=counts) or "
        "measured densities (data.kind=density)?"
    )
