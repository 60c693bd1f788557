"""Decide what a table's columns mean, and cut it into profiles. Where that is ambiguous, ask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.data.axis import find_lattice
from upde.data.cells import Column
from upde.data.observations import Profile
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


@dataclass(frozen=True)
class Layout:
    """A table's profiles. Their x is sorted but not yet checked against a period, and their y may hold NaN."""

    profiles: list[Profile]
    kind: str
    position: Column | None
    notes: list[str]


def interpret(table: Table, choices: Choices) -> Layout:
    """Read `table` as profiles."""
    notes: list[str] = []
    x = table.column(choices.x, "data.x") if choices.x is not None else None
    values = _named_values(table, choices.column)
    group = table.column(choices.group, "data.group") if choices.group is not None else None
    condition = table.column(choices.condition, "data.condition") if choices.condition is not None else None
    free = [c for c in table.columns if not any(c is taken for taken in (x, group, condition, *values))]
    kappa, sigma = (_take(free, names) for names in (("kappa", "κ"), ("sigma", "σ")))
    if free and free[0].position == 0 and _is_index(free[0], table):
        notes.append(f"{free.pop(0).title.capitalize()} only numbers the rows, and was not used.")
    labels = [c for c in free if not c.numeric or _GROUP.fullmatch(c.key)]
    numbers = [c for c in free if not any(c is label for label in labels)]

    samples = choices.kind == "samples" or (choices.kind is None and len(numbers) + len(values) + (x is not None) == 1)
    if samples:
        values = values or ([x] if x is not None else numbers)
        if len(values) != 1 and choices.column is None:
            raise InputError(f"{table.source}: which column holds the samples? Set data.column: {table.titles}.")
        x = None
        if choices.kind is None:
            _require_like_samples(table, values[0])
    elif x is None and len(numbers) + len(values) > 1:
        x = _position(table, numbers, notes)
    values = values or [c for c in numbers if c is not x]
    if not values:
        raise InputError(f"{table.source} has no column of values beside the positions. Its columns: {table.titles}.")
    if choices.column is None and len(values) > 1 and (bars := [c for c in values if _ERROR_BAR.fullmatch(c.key)]):
        raise InputError(
            f"{table.source}: is {bars[0].title!r} a profile or an error bar? Name the profiles with data.column, "
            "or call the column sigma."
        )
    keys = [c for c in (group, condition) if c is not None]
    if group is None and x is not None and _repeats(table.numbers(x)):
        keys += labels if len(labels) == 1 else []
    if group is None and kappa is not None and len(np.unique(table.numbers(kappa))) > 1:
        keys += [] if keys else [kappa]
    if keys:
        notes.append(f"Rows are sorted into profiles by {' and '.join(repr(key.title) for key in keys)}.")
    if unused := [c for c in free if not any(c is used for used in (x, *values, *keys))]:
        notes.append(f"Not used: {', '.join(repr(c.title) for c in unused[:10])}{' and more' * (len(unused) > 10)}.")

    kind = "samples" if samples else choices.kind or _kind(table, values)
    profiles = []
    for name, rows in _groups(table, keys):
        known = {} if kappa is None else {"kappa": float(_single(table, kappa, rows, table.numbers(kappa)[rows]))}
        label = None if condition is None else condition.labels()[rows[0]]
        for column in values:
            title = column.title if not name else name if len(values) == 1 else f"{name}: {column.title}"
            profiles.append(Profile(title, *_points(table, kind, x, column, sigma, rows), known, label))
    return Layout(profiles, kind, values[0] if samples else x, notes)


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


def _groups(table: Table, keys: list[Column]) -> list[tuple[str, np.ndarray]]:
    """Each profile's name and rows, in order of first appearance."""
    if not keys:
        return [("", np.arange(len(table.rows)))]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(zip(*(key.labels() for key in keys), strict=True)):
        if not all(labels):
            raise InputError(f"{table.place(row, keys[labels.index('')])} is empty, so the row belongs to no profile.")
        groups.setdefault(labels, []).append(row)
    return [(", ".join(dict.fromkeys(labels)), np.array(rows)) for labels, rows in groups.items()]


def _single(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> float:
    given = np.flatnonzero(np.isfinite(values))
    wrong = [i for i in given if values[i] != values[given[0]] or values[i] < 0] if len(given) else [0]
    if wrong:
        raise InputError(f"{table.place(rows[wrong[0]], column)}: each profile needs one value, which is not negative.")
    return values[given[0]]


def _points(
    table: Table, kind: str, x: Column | None, column: Column, sigma: Column | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    y = table.numbers(column)[rows]
    if kind == "samples":
        return np.sort(y[np.isfinite(y)]), None, None
    if kind == "counts" and (wrong := (y < 0) | (np.abs(y - y.round()) > 1e-9)).any():
        raise InputError(
            f"{table.place(rows[wrong.argmax()], column)}: {y[wrong.argmax()]:g} is not a count. "
            "For measured values use data.kind=density."
        )
    positions = np.arange(len(rows), dtype=float) if x is None else table.numbers(x)[rows]
    if x is not None and (orphan := np.isnan(positions) & np.isfinite(y)).any():
        raise InputError(f"{table.place(rows[orphan.argmax()], x)} is empty, but the row has a value.")
    order = np.argsort(positions, kind="stable")[: np.isfinite(positions).sum()]
    if x is not None and (twice := np.diff(positions[order]) == 0).any():
        raise InputError(
            f"{table.place(rows[order[twice.argmax() + 1]], x)}: the position {positions[order[twice.argmax()]]:g} comes "
            "twice. If the table holds several profiles, name their column with data.group. If it holds raw samples, "
            "set data.kind=samples and data.column."
        )
    level = None if sigma is None else table.numbers(sigma)[rows]
    if sigma is not None and level is not None and (wrong := ~(level > 0) & np.isfinite(y)).any():
        raise InputError(f"{table.place(rows[wrong.argmax()], sigma)}: a noise level must be a positive number.")
    return positions[order], y[order], None if level is None else level[order]
