"""Cut a table's rows into profiles, once its columns have their roles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.table import Table
from upde.errors import InputError


def group_rows(table: Table, keys: list[Column]) -> list[tuple[str, np.ndarray]]:
    """Each profile's name and rows, in order of first appearance."""
    if not keys:
        return [("", np.arange(len(table.rows)))]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(zip(*(key.labels() for key in keys), strict=True)):
        if not all(labels):
            raise InputError(f"{table.place(row, keys[labels.index('')])} is empty, so the row belongs to no profile.")
        groups.setdefault(labels, []).append(row)
    return [(", ".join(dict.fromkeys(labels)), np.array(rows)) for labels, rows in groups.items()]


def read_times(table: Table, column: Column) -> np.ndarray:
    """NaN for a steady profile, whose time is empty, infinite or the word steady."""
    words = np.isin(np.char.lower(column.labels()), ("", "inf", "infinity", "∞", "steady"))
    return table.numbers(replace(column, bad=column.bad & ~words))


def split_by_time(
    table: Table, groups: list[tuple[str, np.ndarray]], time: Column | None
) -> Iterator[tuple[str, float | None, np.ndarray]]:
    """Each group's rows, cut by time."""
    times = np.full(len(table.rows), np.nan) if time is None else read_times(table, time)
    for name, rows in groups:
        steady = np.isnan(times[rows])
        if steady.any():
            yield name or "steady" * (time is not None), None, rows[steady]
        moments = np.unique(times[rows[~steady]]).tolist()
        if len(moments) == 1:
            raise InputError(
                f"{table.source}: the series {name!r} has only the time {moments[0]:g}. Empty its times if it is "
                "steady, or set data.time=none if all profiles are."
            )
        yield from ((name, moment, rows[times[rows] == moment]) for moment in moments)


def single_value(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> float:
    """The one value that a column has in a profile's rows."""
    given = np.flatnonzero(np.isfinite(values))
    wrong = [i for i in given if values[i] != values[given[0]] or values[i] < 0] if len(given) else [0]
    if wrong:
        raise InputError(f"{table.place(rows[wrong[0]], column)}: each profile needs one value, which is not negative.")
    return values[given[0]]


def read_points(
    table: Table, kind: str, axes: list[Column], column: Column, sigma: Column | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """One profile's positions, values and noise levels, in order of position."""
    y = table.numbers(column)[rows]
    if kind == "samples" and not axes:
        return np.sort(y[np.isfinite(y)]), None, None
    if kind == "counts" and (wrong := (y < 0) | (np.abs(y - y.round()) > 1e-9)).any():
        raise InputError(
            f"{table.place(rows[wrong.argmax()], column)}: {y[wrong.argmax()]:g} is not a count. "
            "For measured values use data.kind=density."
        )
    places = np.column_stack([table.numbers(axis)[rows] for axis in axes] or [np.arange(len(rows), dtype=float)])
    for axis, place in zip(axes, places.T, strict=False):
        if (orphan := np.isnan(place) & np.isfinite(y)).any():
            raise InputError(f"{table.place(rows[orphan.argmax()], axis)} is empty, but the row has a value.")
    order = np.lexsort(places.T[::-1])
    order = order[np.isfinite(places[order]).all(1)]
    x = places[order] if len(axes) > 1 else places[order, 0]
    if kind == "samples":
        return x, None, None
    if (twice := (np.diff(places[order], axis=0) == 0).all(1)).any():
        raise InputError(
            f"{table.place(rows[order[twice.argmax() + 1]], axes[0])}: the position {x[twice.argmax()]} comes twice. "
            "If the table holds several profiles, name their column with data.group. If it holds raw samples, "
            "set data.kind=samples and data.column."
        )
    level = None if sigma is None else table.numbers(sigma)[rows]
    if sigma is not None and level is not None and (wrong := ~(level > 0) & np.isfinite(y)).any():
        raise InputError(f"{table.place(rows[wrong.argmax()], sigma)}: a noise level must be a positive number.")
    return x, y[order], None if level is None else level[order]
