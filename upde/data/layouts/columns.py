"""Decide what a table's columns mean, and cut it into profiles. Where that is ambiguous, ask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.accounting import ask_about_groups, interleaves, is_determined
from upde.data.layouts.exports import read_as_exported
from upde.data.layouts.headers import in_series, with_header_times
from upde.data.layouts.names import (
    COUNTS,
    DENSITY,
    POSITION,
    Choices,
    declined,
    is_label,
    listed,
    named_column,
    named_columns,
    take,
    without,
)
from upde.data.layouts.positions import is_index, roles
from upde.data.layouts.rows import (
    find_keys,
    group_rows,
    read_points,
    read_potential,
    require_distinct_positions,
    single_value,
)
from upde.data.layouts.snapshots import find_timing, without_empty_snapshots
from upde.data.layouts.transposed import by_columns
from upde.data.layouts.values import Measured, as_named, find_measured, numbers_groups
from upde.data.limits import require_few_profiles
from upde.data.observations import Profile
from upde.data.table import Table
from upde.errors import InputError, Question


@dataclass(frozen=True)
class TableProfiles:
    """A table's profiles. Their x is sorted but not yet checked against a period, and their y may hold NaN.

    Where x only counts the values along each axis, a `pixel` may give their size along each. Times whose cells gave a
    unit have that `clock_unit`.
    """

    profiles: list[Profile]
    kind: str
    positions: list[Column]
    notes: list[str]
    time_name: str
    clock_unit: str = ""
    pixel: np.ndarray | None = None

    @property
    def has_times(self) -> bool:
        """Whether it has snapshots of a series, or individuals at several times."""
        return any(p.time is not None or (p.times is not None and np.ptp(p.times) > 0) for p in self.profiles)


def interpret(table: Table, choices: Choices) -> TableProfiles:
    """Read `table` as profiles."""
    notes: list[str] = []
    table = by_columns(table, choices, notes)
    table, choices = read_as_exported(table, choices, notes)
    table = _with_typed_lengths(table, choices)
    x, condition = (named_column(table, getattr(choices, key), key) for key in ("x", "condition"))
    group = named_columns(table, choices.group, "group")
    values, potentials = (named_columns(table, getattr(choices, key), key) for key in ("column", "potential"))
    free = without(table.columns, x, *group, condition, *values, *potentials)
    kappa, sigma = take(free, "kappa|κ"), take(free, "sigma|σ")
    for index in [column for column in free if is_index(column, table, x)]:
        notes.append(f"{index.title.capitalize()} only numbers the rows, and was not used.")
        free = without(free, index)
    timing = find_timing(table, choices, free, [x, *values], notes)
    free = without(free, timing.column, timing.ignored)
    labels = [column for column in free if is_label(column)]
    positions, values, samples = roles(table, choices, x, values, without(free, *labels), notes)
    keys = list({c.position: c for c in (*group, condition) if c is not None}.values())
    if choices.group is None:
        candidates = [*labels, *filter(None, [timing.ignored])]
        keys += find_keys(table, keys, candidates, kappa, [] if samples else positions, timing.column)
    parts = list(timing.split(table, group_rows(table, keys)))
    profile_of_row = np.zeros(len(table.rows), dtype=int)
    for number, (_, _, rows) in enumerate(parts):
        profile_of_row[rows] = number
    if not samples and positions:
        require_distinct_positions(table, positions, profile_of_row)
    if choices.column is None and not samples:
        measured = find_measured(table, values, positions, profile_of_row, notes)
    else:
        measured = as_named(table, values, positions)
    known_kind = "samples" if samples else choices.kind or table.kind or _kind(table, measured, sigma)
    kind = known_kind or "density"
    if kind != "density":
        free = [*free, *filter(None, [sigma])]
        sigma = None
    if sigma is not None or kind != "density":
        measured = [replace(measurement, sigma=sigma) for measurement in measured]
    time_name = timing.name
    if timing.column is None:
        measured, time_name = with_header_times(table, measured, choices, notes)

    if keys:
        notes.append(f"Rows are sorted into profiles by {' and '.join(repr(key.title) for key in keys)}.")
    for known, meaning in ((kappa, "each profile's known κ"), (sigma, "the known noise level")):
        notes += [] if known is None else [f"{known.title!r} is {meaning}."]
    if samples:
        notes += _missing_samples(table, measured)
    if unused := without(
        free,
        *positions,
        *(c for measurement in measured for c in (measurement.column, *measurement.axes, *measurement.bars)),
        *keys,
    ):
        notes.append(f"Not used: {listed(unused)}.")
        _account_for_columns(table, choices, unused, [] if samples else positions, profile_of_row)
        if condition is None and not samples and any(is_label(c) and len(c.levels[0]) > 1 for c in unused):
            notes.append("If one of those names the conditions to compare, set data.condition.")
        if samples and not keys and labels:
            notes.append("All samples are pooled. To split them by a column, set data.group.")
    landscapes = _potential_of_each([measurement.column for measurement in measured], potentials, kind, notes)
    measured = [
        replace(measurement, potential=landscape) for measurement, landscape in zip(measured, landscapes, strict=True)
    ]
    profiles = without_empty_snapshots(table, _profiles(table, kind, measured, parts, kappa, condition), notes)
    if known_kind is None:  # This is asked last, since any other doubt may be its cause.
        raise Question(
            f"{table.source}: the values are all whole numbers. Are they counts in bins (data.kind=counts) or "
            "measured densities (data.kind=density)? If each row is an individual, set data.kind=positions or tracks.",
            {"kind": kind},
        )
    return TableProfiles(profiles, kind, positions or values[:1] * samples, notes, time_name, timing.clock_unit)


def _profiles(
    table: Table,
    kind: str,
    measured: list[Measured],
    parts: list[tuple[str, float | None, np.ndarray]],
    kappa: Column | None,
    condition: Column | None,
) -> list[Profile]:
    profiles: list[Profile] = []
    moments = {moment for _, moment, _ in parts if moment is not None}
    digits = 6 if len({f"{moment:g}" for moment in moments}) == len(moments) else 12  # Serial dates need more.
    for name, moment, rows in parts:
        require_few_profiles(len(profiles) + len(measured))
        given = {} if kappa is None else {"kappa": float(single_value(table, kappa, rows, table.numbers(kappa)[rows]))}
        for measurement in measured:
            column = measurement.column
            title = ", ".join(part for part in (name, "" if moment is None else f"t = {moment:.{digits}g}") if part)
            title = column.title if not title else title if len(measured) == 1 else f"{title}: {column.title}"
            known = (
                None
                if measurement.potential is None
                else read_potential(table, measurement.axes, measurement.potential, rows, title)
            )
            profile = replace(
                read_points(table, kind, measurement.axes, column, measurement.sigma, rows),
                name=title,
                known=given,
                condition=measurement.condition if condition is None else condition.label(rows[0]),
                time=moment,
                series=None if moment is None else name,
                column=column.title,
                potential=known,
            )
            profiles.append(in_series(profile, measurement, name))
    return profiles


def _with_typed_lengths(table: Table, choices: Choices) -> Table:
    """Positions may be typed with their unit. In any other column, "10 µm" is a label."""
    x = named_column(table, choices.x, "x")
    columns = [
        column.with_typed_lengths() if column is x or POSITION.fullmatch(column.key) or column.key == "y" else column
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _account_for_columns(
    table: Table, choices: Choices, unused: list[Column], positions: list[Column], profiles: np.ndarray
) -> None:
    """Ask about unused columns that are profiles or name them. Samples have no `positions`, and stay pooled."""
    labels = [column for column in unused if is_label(column)]
    for column in labels if choices.column is None else []:
        if re.match(r"-?\d+[.,]\d+ ?[^\d.,]", column.label(0)) and not is_determined(column, profiles):
            raise Question(
                f"{table.source}: {column.title!r} holds numbers with text, such as {column.label(0)[:40]!r}. "
                "If it is a profile, remove that text. Otherwise name it in data.ignore.",
                {"ignore": [column.title]},
            )
    if positions and not declined(choices.group):
        judges = [(column, interleaves if is_label(column) else numbers_groups) for column in unused]
        if grouping := [column for column, sorts_rows in judges if sorts_rows(column, profiles, positions)]:
            raise ask_about_groups(table, grouping, "profiles")


def _missing_samples(table: Table, measured: list[Measured]) -> list[str]:
    whole = (
        np.isfinite([column.values for column in measurement.axes or [measurement.column]]).all(0)
        for measurement in measured
    )
    missing = sum(len(table.rows) - int(complete.sum()) for complete in whole)
    return [f"{missing:,} missing sample{'s are' if missing > 1 else ' is'} left out."] * (missing > 0)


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


def _kind(table: Table, measured: list[Measured], sigma: Column | None) -> str | None:
    """None if they are whole numbers whose names do not tell."""
    columns = [measurement.column for measurement in measured]
    fractional = any((table.numbers(column) < 0).any() or not column.whole for column in columns)
    with_errors = sigma is not None or any(measurement.sigma is not None for measurement in measured)
    if fractional or with_errors or all(DENSITY.fullmatch(column.key) for column in columns):
        return "density"
    return "counts" if all(COUNTS.fullmatch(column.key) for column in columns) else None
