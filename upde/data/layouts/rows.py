"""Cut a table's rows into profiles, once its columns have their roles."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.names import GROUP
from upde.data.limits import require_few_profiles
from upde.data.observations import Profile
from upde.data.table import Table
from upde.errors import InputError, Question

MIN_POINTS = 4


def combined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A number from 0 up for each row, equal where the rows agree in all the arrays."""
    codes = np.zeros(len(arrays[0]), dtype=int)
    for array in arrays:
        codes = np.unique(codes * len(array) + np.unique(array, return_inverse=True)[1], return_inverse=True)[1]
    return codes


def on_lattice(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the points (x, y) fill at least half of a rectangular grid."""
    sides = len(np.unique(x)), len(np.unique(y))
    return min(sides) >= MIN_POINTS and sides[0] * sides[1] <= 2 * (combined([x, y]).max() + 1)


def cut(rows: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each code, by rising code."""
    order = np.argsort(codes, kind="stable")
    cuts = np.flatnonzero(np.diff(codes[order])) + 1
    require_few_profiles(len(cuts) + 1)
    return np.split(rows[order], cuts) if len(rows) else []


def _separating(labels: list[Column], places: list[np.ndarray]) -> list[Column]:
    """The first label, or else the fewest of them, that leave no position twice in a profile."""
    placed = np.isfinite(places[0])
    codes = combined(places)[placed]

    def repeats(keys: list[Column]) -> int:
        return len(codes) - len(np.unique(combined([codes, *(key.levels[1][placed] for key in keys)])))

    # A label with about a row for each value names the rows, and not profiles.
    keys = [label for label in labels[:10] if 2 * len(label.levels[0]) <= len(placed)]
    fewest = repeats(keys)
    for key in reversed(keys.copy()):
        if repeats(fewer := [other for other in keys if other is not key]) == fewest:
            keys = fewer
    return keys


def find_keys(
    table: Table,
    named: list[Column],
    labels: list[Column],
    kappa: Column | None,
    positions: list[Column],
    time: Column | None,
) -> list[Column]:
    """The columns that sort rows into profiles, beside the `named` ones, where data.group does not say."""
    kappas = [kappa] if kappa is not None and len(np.unique(kappa.filled)) > 1 else []
    if not positions:
        return kappas
    places = [*map(table.numbers, positions), *(c.levels[1] for c in (*named, time) if c is not None)]
    labels = sorted(labels, key=lambda label: not GROUP.fullmatch(label.key))
    if keys := _separating(labels + kappas, places):
        return keys
    # No position repeats, yet the rows may be several profiles, measured at different places or times.
    for label in [] if named else labels:
        names, codes = label.levels
        if GROUP.fullmatch(label.key) and len(names) > 1 and "" not in names and np.bincount(codes).min() >= MIN_POINTS:
            return [label]
    return [] if named else kappas


def group_rows(table: Table, keys: list[Column]) -> list[tuple[str, np.ndarray]]:
    """Each profile's name and rows, in order of first appearance."""
    every = np.arange(len(table.rows))
    if not keys:
        return [("", every)]
    for key in keys:
        names, codes = key.levels
        if "" in names:
            row = int((codes == names.index("")).argmax())
            raise InputError(f"{table.place(row, key)} is empty, so the row belongs to no profile.")
    groups = sorted(cut(every, combined([key.levels[1] for key in keys])), key=lambda rows: rows[0])
    for rows in groups:
        require_enough(table, rows, keys[0])
    return [(", ".join(key.label(rows[0]) for key in keys), rows) for rows in groups]


def require_enough(table: Table, rows: np.ndarray, key: Column) -> None:
    """Refuse too few rows for a profile, which this key has set apart."""
    if len(rows) < MIN_POINTS:
        raise InputError(
            f"{table.place(rows[0], key)}: {key.label(rows[0])[:60]!r} makes a profile of {len(rows)} "
            f"row{'s' * (len(rows) > 1)}, but one needs at least {MIN_POINTS}. Is the cell mistyped?"
        )


def single_value(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> float:
    """The one value that a column has in a profile's rows."""
    given = np.flatnonzero(np.isfinite(values))
    wrong = given[(values[given] != values[given[0]]) | (values[given] < 0)] if len(given) else [0]
    if len(wrong):
        raise InputError(f"{table.place(rows[wrong[0]], column)}: each profile needs one value, which is not negative.")
    return values[given[0]]


def read_points(
    table: Table, kind: str, axes: list[Column], column: Column, sigma: Column | None, rows: np.ndarray
) -> Profile:
    """One profile's positions, values and noise levels, in order of position. It has the column's name."""
    y = table.numbers(column)[rows]
    if kind == "samples" and not axes:
        return Profile(column.title, np.sort(y[np.isfinite(y)]))
    if kind == "counts" and (wrong := (y < 0) | (np.abs(y - y.round()) > 1e-9)).any():
        raise InputError(
            f"{table.place(rows[wrong.argmax()], column)}: {y[wrong.argmax()]:g} is not a count. "
            "For measured values use data.kind=density."
        )
    places = np.column_stack([table.numbers(axis)[rows] for axis in axes] or [np.arange(len(rows), dtype=float)])
    for axis, place in zip(() if kind == "samples" else axes, places.T, strict=False):
        if (orphan := np.isnan(place) & np.isfinite(y)).any():
            raise InputError(f"{table.place(rows[orphan.argmax()], axis)} is empty, but the row has a value.")
    order = np.lexsort(places.T[::-1])
    order = order[np.isfinite(places[order]).all(1)]
    x = places[order] if len(axes) > 1 else places[order, 0]
    if kind == "samples":
        return Profile(column.title, x)
    if (twice := (np.diff(places[order], axis=0) == 0).all(1)).any():
        raise _ask_about_repeat(table, axes, rows, rows[order[twice.argmax() + 1]])
    level = None if sigma is None else table.numbers(sigma)[rows]
    if sigma is not None and level is not None and (wrong := ~(level > 0) & np.isfinite(y)).any():
        raise InputError(f"{table.place(rows[wrong.argmax()], sigma)}: a noise level must be a positive number.")
    sources = np.asarray(table.rows)[rows[order]]
    return Profile(column.title, x, y[order], None if level is None else level[order], rows=sources)


def require_distinct_positions(table: Table, axes: list[Column], profiles: np.ndarray) -> None:
    """Ask about a position that comes twice in one profile. `profiles` numbers each row's."""
    places = np.column_stack([profiles, *(axis.values for axis in axes)])
    order = np.lexsort(places.T[::-1])
    if (twice := (np.diff(places[order], axis=0) == 0).all(1)).any():
        row = order[twice.argmax() + 1]
        raise _ask_about_repeat(table, axes, np.flatnonzero(profiles == profiles[row]), row)


def _ask_about_repeat(table: Table, axes: list[Column], rows: np.ndarray, row: int) -> Question:
    """For a profile with these `rows`, of which one `row` repeats a position."""
    key = next((column for column in table.columns[:20] if _tells_apart(column, axes, rows)), None)
    position = ", ".join(f"{axis.values[row]:g}" for axis in axes)
    text = (
        f"{table.place(row, axes[0])}: the position {position} comes twice. "
        + ("" if key is None else f"The rows differ in {key.title!r}. ")
        + "If the table holds several profiles, name their columns with data.group, or with data.time if they are "
        "snapshots. For a second coordinate, set grid.dims=2. If the rows are raw samples or individuals, set "
        "data.kind=samples, positions or tracks."
    )
    if key is not None and re.fullmatch("frame|step|day|hour", key.key):
        return Question(text, {"time": key.title}, likely=True)
    return Question(text)


def _tells_apart(column: Column, axes: list[Column], rows: np.ndarray) -> bool:
    """Whether it has few values, under each of which no position repeats."""
    codes = column.levels[1][rows]
    apart = combined([codes, *(axis.values[rows] for axis in axes)]).max() + 1 == len(rows)
    return bool(apart) and MIN_POINTS * len(np.unique(codes)) <= len(rows)


def read_potential(table: Table, axes: list[Column], column: Column, rows: np.ndarray, name: str) -> Profile:
    """The known potential of the profile of this name, which every row with a position must give."""
    placed = np.isfinite(table.numbers(axes[0])[rows]) if axes else True
    if (empty := ~np.isfinite(table.numbers(column)[rows]) & placed).any():
        raise InputError(
            f"{table.place(rows[empty.argmax()], column)} is empty, but a potential may have no gaps. "
            "Where there is none, give 0."
        )
    return replace(read_points(table, "density", axes, column, None, rows), name=name)
