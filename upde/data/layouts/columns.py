"""Decide what a table's columns mean, and cut it into profiles. Where that is ambiguous, ask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.exports import read_as_exported
from upde.data.layouts.headers import in_series, with_header_times
from upde.data.layouts.names import COUNTS, DENSITY, Choices, is_label, named_column, named_columns, take, without
from upde.data.layouts.positions import is_index, roles
from upde.data.layouts.rows import MIN_POINTS, find_keys, group_rows, read_points, read_potential, single_value
from upde.data.layouts.snapshots import Timing, find_timing, without_empty_snapshots
from upde.data.layouts.transposed import by_columns
from upde.data.layouts.values import Measured, as_named, find_measured
from upde.data.limits import require_few_profiles
from upde.data.observations import Profile
from upde.data.table import Table
from upde.errors import InputError, Question


@dataclass(frozen=True)
class TableProfiles:
    """A table's profiles. Their x is sorted but not yet checked against a period, and their y may hold NaN.

    Where x only counts the values along each axis, a `pixel` may give their size.
    """

    profiles: list[Profile]
    kind: str
    positions: list[Column]
    notes: list[str]
    warnings: list[str]
    time_name: str
    pixel: float | None = None


def interpret(table: Table, choices: Choices) -> TableProfiles:
    """Read `table` as profiles."""
    notes: list[str] = []
    warnings: list[str] = []
    table = by_columns(table, choices, notes)
    table, choices = read_as_exported(table, choices, notes)
    x, group, condition = (named_column(table, getattr(choices, key), key) for key in ("x", "group", "condition"))
    values, potentials = (named_columns(table, getattr(choices, key), key) for key in ("column", "potential"))
    free = without(table.columns, x, group, condition, *values, *potentials)
    kappa, sigma = take(free, "kappa|κ"), take(free, "sigma|σ")
    for index in [column for column in free if is_index(column, table, x)]:
        notes.append(f"{index.title.capitalize()} only numbers the rows, and was not used.")
        free = without(free, index)
    timing = find_timing(table, choices, free, [x, *values], notes)
    free = without(free, timing.column, timing.ignored)
    labels = [column for column in free if is_label(column)]
    positions, values, samples = roles(table, choices, x, values, without(free, *labels), notes)
    keys = list({c.position: c for c in (group, condition) if c is not None}.values())
    if choices.group is None:
        candidates = [*labels, *filter(None, [timing.ignored])]
        keys += find_keys(table, keys, candidates, kappa, [] if samples else positions, timing.column)
    groups = group_rows(table, keys)
    if choices.column is None and not samples:
        measured = find_measured(table, values, positions, groups, notes)
    else:
        measured = as_named(table, values, positions)
    kind = "samples" if samples else choices.kind or table.kind or _kind(table, measured, sigma)
    if kind != "density":
        free = [*free, *filter(None, [sigma])]
        sigma = None
    if sigma is not None or kind != "density":
        measured = [replace(measurement, sigma=sigma) for measurement in measured]
    time_name = timing.name
    if timing.column is None:
        measured, time_name = with_header_times(table, measured, choices, notes, warnings)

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
        notes.append(f"Not used: {', '.join(repr(c.title) for c in unused[:10])}{' and more' * (len(unused) > 10)}.")
        warnings += _numbers_with_text(unused) if choices.column is None else []
        if samples and not keys and labels:
            notes.append("All samples are pooled. To split them by a column, set data.group.")
    landscapes = _potential_of_each([measurement.column for measurement in measured], potentials, kind, notes)
    measured = [
        replace(measurement, potential=landscape) for measurement, landscape in zip(measured, landscapes, strict=True)
    ]
    profiles = without_empty_snapshots(table, _profiles(table, kind, measured, groups, timing, kappa, condition), notes)
    return TableProfiles(profiles, kind, positions or values[:1] * samples, notes, warnings, time_name)


def _profiles(
    table: Table,
    kind: str,
    measured: list[Measured],
    groups: list[tuple[str, np.ndarray]],
    timing: Timing,
    kappa: Column | None,
    condition: Column | None,
) -> list[Profile]:
    profiles: list[Profile] = []
    for name, moment, rows in timing.split(table, groups):
        require_few_profiles(len(profiles) + len(measured))
        given = {} if kappa is None else {"kappa": float(single_value(table, kappa, rows, table.numbers(kappa)[rows]))}
        for measurement in measured:
            column = measurement.column
            title = ", ".join(part for part in (name, "" if moment is None else f"t = {moment:g}") if part)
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


def _numbers_with_text(unused: list[Column]) -> list[str]:
    return [
        f"{column.title!r} was not used, as it holds text such as {column.label(0)[:40]!r}. "
        "If it is a profile, remove that."
        for column in unused
        if not column.numeric
        and re.match(r"-?\d+[.,]\d+ ?[^\d.,]", column.label(0))
        and len(column.levels[0]) > MIN_POINTS
    ]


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


def _kind(table: Table, measured: list[Measured], sigma: Column | None) -> str:
    columns = [measurement.column for measurement in measured]
    fractional = any((table.numbers(column) < 0).any() or not column.whole for column in columns)
    with_errors = sigma is not None or any(measurement.sigma is not None for measurement in measured)
    if fractional or with_errors or all(DENSITY.fullmatch(column.key) for column in columns):
        return "density"
    if all(COUNTS.fullmatch(column.key) for column in columns):
        return "counts"
    raise Question(
        f"{table.source}: the values are all whole numbers. Are they counts in bins (data.kind=counts) or "
        "measured densities (data.kind=density)? If each row is an individual, set data.kind=positions or tracks.",
        {"kind": "density"},  # Its noise level is learned, so it serves for counts too.
    )
