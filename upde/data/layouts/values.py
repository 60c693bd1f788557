"""Sort the columns of values: profiles, their own positions, their error bars, and what was derived from them."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from upde.data.axis import is_linear
from upde.data.cells import Column
from upde.data.layouts.accounting import FEW_VALUES, ask_about_groups, interleaves, is_determined
from upde.data.layouts.coordinates import twin
from upde.data.layouts.error_bars import is_bar, noise_level, owners
from upde.data.layouts.names import COUNTS, DENSITY, TIME, listed, without
from upde.data.layouts.rows import MIN_POINTS
from upde.data.table import Table
from upde.data.units import is_calibrated, required_factor, unit_in
from upde.errors import Question

SUMMARY_TOLERANCE = 0.02
"""An average is off by at most this share of its size, as it and its parts were rounded."""

_CHOICE = "Name the profiles in data.column, or name it in data.ignore."
_SUMMARY = re.compile(r"(?:.*[ _.])?(mean|avg|average|median|sum|total)(?:[ _.].*)?")
_SUMMARIES: dict[str, Callable[..., np.ndarray]] = {"median": np.nanmedian, "sum": np.nansum, "total": np.nansum}


@dataclass(frozen=True)
class Measured:
    """A `column` of values at the positions `axes`, with any `sigma`, which may come from error `bars`.

    Its header may give its `condition`, and its `time` beside a `label` that is a `series` or a species.
    """

    column: Column
    axes: list[Column]
    sigma: Column | None = None
    bars: tuple[Column, ...] = ()
    potential: Column | None = None
    condition: str | None = None
    time: float | None = None
    label: str = ""
    series: str = ""


def as_named(table: Table, values: list[Column], positions: list[Column]) -> list[Measured]:
    """These columns, each at the nearest positions to its left."""
    repeated = _repeated_positions(table, positions)
    measured = []
    for column in values:
        its_axes = [axis for axis in repeated if axis.position < column.position][-1:] or positions
        its_axes = [_in_unit_of(axis, first) for axis, first in zip(its_axes, positions, strict=True)]
        typed = None if column.errors is None else noise_level(column, column.errors)
        measured.append(Measured(column, its_axes, typed, condition=column.heading or None))
    return measured


def _in_unit_of(axis: Column, first: Column) -> Column:
    unit, target = (unit_in(column.title_with_unit) for column in (axis, first))
    if axis is first or not (unit and target):
        return axis
    return replace(axis, values=axis.values * required_factor(unit, target, f"{first.title!r} and {axis.title!r}"))


def _repeated_positions(table: Table, positions: list[Column]) -> list[Column]:
    """As in X0, Y0, X1, Y1: rising columns with the position's name, or with x and a number."""
    if len(positions) != 1:
        return []
    stem = positions[0].key.removeprefix(positions[0].heading.casefold()).strip(" _.0123456789")
    name = re.compile(rf"(.* )?({re.escape(stem or 'x')}|x)[ _.]?\d*")
    later = [column for column in table.columns[:-1] if column.position > positions[0].position + 1]
    named = [column for column in later if name.fullmatch(column.key) and column.numeric]
    return [column for column in named if (np.diff(column.filled) > 0).all()]


def find_measured(
    table: Table, values: list[Column], positions: list[Column], profiles: np.ndarray, notes: list[str]
) -> list[Measured]:
    """The columns that are profiles, where data.column does not say. `profiles` numbers each row's profile."""
    values = without(values, *_repeated_positions(table, positions))
    bars = owners(values)
    plain = without(values, *(bar for of_column in bars.values() for bar in of_column))
    if len(plain) > 1:
        plain = [column for column in plain if not _describes_profiles(column, plain, profiles)] or plain
    if len(plain) > 1 and profiles.max() > 0:  # Several profiles would hardly all be the same straight line.
        plain = [c for c in plain if not any(is_linear(c.values, axis.values) for axis in positions)] or plain
    _require_one_kind(table, plain)
    counts = [column for column in plain if COUNTS.fullmatch(column.key)]
    if derived := [column for column in plain if _is_derived(table, column, plain, counts)]:
        notes.append(f"Derived from the other columns: {', '.join(repr(column.title) for column in derived[:10])}.")
        plain = without(plain, *derived)
    for column in plain:
        _require_profile(table, column, plain, positions)
    labels = [column for column in plain if positions and numbers_groups(column, profiles, positions)]
    if 0 < len(labels) < len(plain):
        raise ask_about_groups(table, labels, "profiles")
    measured = [
        _with_bars(table, measurement, bars.get(measurement.column.position, []))
        for measurement in as_named(table, plain, positions)
    ]
    if any(measurement.sigma is None for measurement in measured):
        return [replace(measurement, sigma=None, bars=()) for measurement in measured]
    described = (
        " and ".join(repr(bar.title) for bar in measurement.bars or [measurement.column])
        for measurement in measured[:3]
    )
    notes.append(f"The error bars in {', '.join(described)} are taken as the noise level. data.sigma overrides them.")
    return measured


def _describes_profiles(column: Column, values: list[Column], profiles: np.ndarray) -> bool:
    """Whether it is constant in every profile, as a temperature is. A uniform profile is named like the others."""
    if not is_determined(column, profiles) or DENSITY.fullmatch(column.key):
        return False
    stems = [_stem(other) for other in (column, *without(values, column))]
    named_alike = stems[0] in stems[1:] or max(map(len, stems)) == 1
    return not named_alike or not is_determined(column, np.zeros_like(profiles))


def numbers_groups(column: Column, profiles: np.ndarray, positions: list[Column]) -> bool:
    """Small counts have few values too, but come neither in blocks of rows nor equally often."""
    if not column.whole or COUNTS.fullmatch(column.key) or len(np.unique(column.values)) > FEW_VALUES:
        return False
    names, codes = column.levels
    in_blocks = np.count_nonzero(np.diff(codes)) < len(names) * (profiles.max() + 1)
    return (in_blocks or np.ptp(np.bincount(codes)) == 0) and interleaves(column, profiles, positions)


def _with_bars(table: Table, measured: Measured, bars: list[Column]) -> Measured:
    level = bars and noise_level(measured.column, *map(table.numbers, bars), bars=bars)
    return replace(measured, sigma=level, bars=tuple(bars)) if level else measured


def _require_one_kind(table: Table, values: list[Column]) -> None:
    """Fractions beside counts are no further profiles of that kind. Those that the counts determine are harmless."""
    counts = [column for column in values if COUNTS.fullmatch(column.key) and column.whole]
    fractions = [column for column in values if not column.whole] if counts else []
    others = [column for column in fractions if not any(is_linear(column.values, count.values) for count in counts)]
    if others:
        raise Question(
            f"{table.source} has counts in {listed(counts)}, and other numbers in {listed(others)}. "
            "Name the profiles in data.column.",
            {"column": [column.title for column in counts]},
            likely=counts[0].key != "n",  # That may be the size of the sample behind a mean.
        )


def _is_derived(table: Table, column: Column, values: list[Column], counts: list[Column]) -> bool:
    """A column of `counts` in another unit, or an average or a sum that the columns beside it bear out."""
    if not COUNTS.fullmatch(column.key) and any(is_linear(column.values, count.values) for count in counts):
        return True
    if (summary := _SUMMARY.fullmatch(column.key)) is None:
        return False
    others = without(values, column)
    parts = [other for other in others if not _SUMMARY.fullmatch(other.key)]
    if len(parts) < 2:
        return False
    stem = column.key.replace(summary[1], "").strip(" _.")
    before = [other for other in reversed(others) if other.position < column.position]
    after = [other for other in others if other.position > column.position]
    neighbours = (list(takewhile(lambda other: not _SUMMARY.fullmatch(other.key), side)) for side in (before, after))
    for group in (parts, [other for other in parts if stem in other.key], *neighbours):
        with warnings.catch_warnings(action="ignore"):  # A row may be empty.
            expected = _SUMMARIES.get(summary[1], np.nanmean)([part.values for part in group or parts], axis=0)
        if np.nanmean(np.abs(expected - column.values)) <= SUMMARY_TOLERANCE * np.abs(column.filled).mean():
            return True
    raise Question(
        f"{table.source}: is {column.title!r} a profile, or derived from the others? {_CHOICE}",
        {"ignore": [column.title]},
        likely=True,
    )


def _is_unlike(column: Column, others: list[Column]) -> bool:
    """Whether it alone has another dimension, or it alone holds a few whole numbers in blocks of rows."""
    if _has_other_dimension(column):
        return bool(others) and not any(map(_has_other_dimension, others))
    if not column.whole or not others or any(other.whole or _stem(other) == _stem(column) for other in others):
        return False
    count = len(np.unique(column.filled))
    return 1 < count <= len(column.filled) / MIN_POINTS and int(np.count_nonzero(np.diff(column.filled))) < count


def _has_other_dimension(column: Column) -> bool:
    """Whether its title ends in a temperature's, a length's or a time's unit in brackets."""
    unit = re.search(r"[(\[](°?[^\W\d]+)[)\]]$", column.name)
    return unit is not None and (unit[1].startswith("°") or (len(unit[1]) > 1 and is_calibrated(f" {unit[1]}")))


def _stem(column: Column) -> str:
    """Its name without a number at the end."""
    return re.sub(r"[\d\W_]+$", "", column.key)


def _require_profile(table: Table, column: Column, values: list[Column], positions: list[Column]) -> None:
    if TIME.fullmatch(column.key):
        other = "a time (data.time), or beside raw samples (data.kind=samples)"
    elif len(values) > 1 and is_bar(column):
        other = "an error bar (call the column sigma)"
    elif len(values) > 1 and any(is_linear(column.values, axis.values) for axis in positions):
        other = "the position again"
    elif _is_unlike(column, without(values, column)):
        text = f"{table.source}: is {column.title!r} a profile, or does it describe the experiment? {_CHOICE}"
        raise Question(text, {"ignore": [column.title]})
    elif len(values) > 1 and len(positions) == 2 and column is twin(positions[0], "z", values):
        raise Question(f"{table.source}: is {column.title!r} a profile, or a third coordinate? {_CHOICE}")
    else:
        return
    text = f"{table.source}: is {column.title!r} a profile, or {other}? {_CHOICE}"
    raise Question(text, {"ignore": [column.title]}, likely=not TIME.fullmatch(column.key))
