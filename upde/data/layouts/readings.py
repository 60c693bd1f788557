"""A table of readings: each row has a time of its own, any position, and the values of some columns."""

from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.accounting import ask_about_groups, makes_groups
from upde.data.layouts.columns import TableProfiles
from upde.data.layouts.headers import HEADER
from upde.data.layouts.names import (
    AXES,
    GROUP,
    IDENTITIES,
    INDEX,
    POSITION,
    TIME,
    WHEN,
    Choices,
    first_named,
    is_label,
    listed,
    named_column,
    named_columns,
    take,
    without,
)
from upde.data.layouts.rows import MIN_POINTS, combined, group_rows
from upde.data.layouts.snapshots import has_positions, read_timing
from upde.data.observations import READINGS, Profile
from upde.data.table import Table
from upde.data.units import is_duration
from upde.errors import InputError

TRACKING = "|".join(IDENTITIES[:-1])


def _time_column(table: Table, choices: Choices) -> Column | None:
    if choices.time is not None:
        return None if choices.time == HEADER else named_column(table, choices.time, "time")
    timed = first_named(table.columns, TIME, WHEN, r"(hour|day|minute|second)s?")
    return timed or next((column for column in table.columns if is_duration(column.title_with_unit)), None)


def _position_columns(table: Table, choices: Choices, time: Column) -> list[Column]:
    free = without(table.columns, time, *named_columns(table, choices.column, "column"))
    x = (
        named_column(table, choices.x, "x")
        if choices.x
        else first_named(free, AXES[0], POSITION, r"r|radius.*|depth.*")
    )
    y = None if choices.dims == 1 else first_named(free, AXES[1])
    return [] if x is None else [x] if y is None else [x, y]


def holds_readings(table: Table, choices: Choices) -> bool:
    """Whether it has values in time that make no snapshots: they have no position, or too few share a time."""
    time = _time_column(table, choices)
    if time is None or choices.kind not in (None, "density") or first_named(table.columns, TRACKING):
        return False
    positions = _position_columns(table, choices, time)
    if all(map(is_label, without(table.columns, time, *positions))):
        return False
    if not positions:
        return not has_positions(table, without(table.columns, time))
    first_rows = np.unique(combined([time.levels[1], *(column.values for column in positions)]), return_index=True)[1]
    return bool(np.median(np.bincount(time.levels[1][first_rows])) < MIN_POINTS)


def read_readings(table: Table, choices: Choices) -> TableProfiles:
    """One profile for each column of values in each series. A cell may be empty, and so may a position."""
    time = _time_column(table, choices)
    if time is None:
        raise InputError(f"{table.source}: readings need a time. Set data.time to one of {table.titles}.")
    positions = _position_columns(table, choices, time)
    condition = named_column(table, choices.condition, "condition")
    keys = [*named_columns(table, choices.group, "group"), *filter(None, [condition])]
    free = without(table.columns, time, *positions, *keys)
    free = [column for column in free if not (INDEX.fullmatch(column.key) and column.whole)]
    sigma = take(free, "sigma|σ")
    labels = [column for column in free if is_label(column)]
    if choices.group is None:
        keys += [column for column in labels if GROUP.fullmatch(column.key)]
        if grouping := [
            column for column in without(labels, *keys) if makes_groups(column, _series_of_rows(table, keys))
        ]:
            raise ask_about_groups(table, grouping, "series")
    values = named_columns(table, choices.column, "column") or without(free, *labels)
    if not values:
        raise InputError(f"{table.source} has no column of values beside the time. Its columns: {table.titles}.")
    timing = read_timing(table, time, choices.time_format)
    times = timing.of_rows(table)
    places = np.column_stack([table.numbers(column) for column in positions] or [np.full(len(times), np.nan)])
    profiles = []
    for series, rows in group_rows(table, keys):
        for column in values:
            if len(present := rows[np.isfinite(table.numbers(column)[rows])]):
                profile = _profile(
                    table, column, sigma, time, present[np.argsort(times[present], kind="stable")], times, places
                )
                name = f"{series}: {column.title}" if series else column.title
                label = None if condition is None else condition.label(rows[0])
                profiles.append(replace(profile, name=name, series=series, condition=label))
    if not profiles:
        raise InputError(f"{table.source} holds no values.")
    at = f", at the positions {listed(positions)}" if positions else ", without a position"
    notes = [f"Each row is a reading at the time {time.title!r}{at}."]
    notes += [f"Rows are sorted into series by {listed(keys)}."] * bool(keys)
    notes += [] if sigma is None else [f"{sigma.title!r} is the known noise level."]
    notes += [f"Not used: {listed(unused)}."] if (unused := without(free, *values, *keys)) else []
    return TableProfiles(profiles, READINGS, positions, notes, timing.name, timing.clock_unit)


def _series_of_rows(table: Table, keys: list[Column]) -> np.ndarray:
    return combined([np.zeros(len(table.rows)), *(key.levels[1] for key in keys)])


def _profile(
    table: Table,
    column: Column,
    sigma: Column | None,
    time: Column,
    rows: np.ndarray,
    times: np.ndarray,
    places: np.ndarray,
) -> Profile:
    if (timeless := np.isnan(times[rows])).any():
        raise InputError(f"{table.place(rows[timeless.argmax()], time)} holds no time, but the row has a value.")
    level = None if sigma is None else table.numbers(sigma)[rows]
    if sigma is not None and level is not None and (wrong := ~(level > 0)).any():
        raise InputError(f"{table.place(rows[wrong.argmax()], sigma)}: a noise level must be a positive number.")
    x = places[rows] if places.shape[1] > 1 else places[rows, 0]
    sources = np.asarray(table.rows)[rows]
    return Profile(column.title, x, column.values[rows], level, column=column.title, rows=sources, times=times[rows])
