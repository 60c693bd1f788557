"""Sort the columns of values: profiles, their own positions, their error bars, and what was derived from them."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from upde.data.axis import is_linear
from upde.data.cells import Column
from upde.data.layouts.error_bars import is_bar, noise_level, owners
from upde.data.layouts.names import COUNTS, TIME, without
from upde.data.table import Table
from upde.errors import Question

SUMMARY_TOLERANCE = 0.02
"""An average is off by at most this share of its size, as it and its parts were rounded."""

_SUMMARY = re.compile(r"(?:.*[ _.])?(mean|avg|average|median|sum|total)(?:[ _.].*)?")
_SUMMARIES: dict[str, Callable[..., np.ndarray]] = {"median": np.nanmedian, "sum": np.nansum, "total": np.nansum}
_SHARE = re.compile(r".*(densit|percent|%|freq|proportion|fraction|probabilit).*")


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
        typed = None if column.errors is None else noise_level(column, column.errors)
        measured.append(Measured(column, its_axes, typed, condition=column.heading or None))
    return measured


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
    table: Table, values: list[Column], positions: list[Column], groups: list[tuple[str, np.ndarray]], notes: list[str]
) -> list[Measured]:
    """The columns that are profiles, where data.column does not say."""
    values = without(values, *_repeated_positions(table, positions))
    bars = owners(values)
    plain = without(values, *(bar for of_column in bars.values() for bar in of_column))
    if len(groups) > 1 and len(plain) > 1:  # What is constant in every group describes it, like a temperature.
        plain = [c for c in plain if any(len(np.unique(c.values[rows])) > 1 for _, rows in groups)] or plain
    if derived := [column for column in plain if _is_derived(table, column, without(plain, column))]:
        notes.append(f"Derived from the other columns: {', '.join(repr(column.title) for column in derived[:10])}.")
        plain = without(plain, *derived)
    for column in plain:
        _require_profile(table, column, plain, positions)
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


def _with_bars(table: Table, measured: Measured, bars: list[Column]) -> Measured:
    level = bars and noise_level(measured.column, *map(table.numbers, bars), bars=bars)
    return replace(measured, sigma=level, bars=tuple(bars)) if level else measured


def _is_derived(table: Table, column: Column, others: list[Column]) -> bool:
    """A share of a column of counts, or an average or a sum that the columns beside it bear out."""
    if _SHARE.fullmatch(column.key):
        return any(COUNTS.fullmatch(other.key) and is_linear(column.values, other.values) for other in others)
    if (summary := _SUMMARY.fullmatch(column.key)) is None:
        return False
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
        f"{table.source}: is {column.title!r} a profile, or derived from the others? Name profiles with data.column.",
        {"column": [part.title for part in parts]},
    )


def _require_profile(table: Table, column: Column, values: list[Column], positions: list[Column]) -> None:
    if TIME.fullmatch(column.key):
        other = "a time (data.time), or beside raw samples (data.kind=samples)"
    elif len(values) > 1 and is_bar(column):
        other = "an error bar (call the column sigma)"
    elif len(values) > 1 and any(is_linear(column.values, axis.values) for axis in positions):
        other = "the position again"
    else:
        return
    rest = [other.title for other in without(values, column) if not is_bar(other)]
    text = f"{table.source}: is {column.title!r} a profile, or {other}? Name profiles with data.column."
    raise Question(text, {"column": rest} if rest else {})
