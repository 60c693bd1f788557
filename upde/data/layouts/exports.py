"""The tables that imaging tools write, whose further columns are no profiles."""

import re
from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.names import AXES, Choices, first_named
from upde.data.table import Table

SPOT_COLUMNS = re.compile(r"track([ _]?id)?|particle|spot[ _]id|raw_mass|ecc|quality|tid|objectnumber")
_TRACK_TIMES = ("position_t|t|time", "frame|slice")
_MEASURE = re.compile(r"(area|mean|stddev|mode|min|max|(raw)?intden|median|xm?|ym?|perim\.|length|angle)(\d+|\(.+\))")


def read_as_exported(table: Table, choices: Choices, notes: list[str]) -> tuple[Table, Choices]:
    """The table and the choices that such a file implies, where the user has made none."""
    for layout in (_spots_as_samples, _multi_measure):
        if (found := layout(table, choices, notes)) is not None:
            return found
    return table, choices


def _spots_as_samples(table: Table, choices: Choices, notes: list[str]) -> tuple[Table, Choices] | None:
    """TrackMate's and trackpy's tables have a row for each individual in each frame."""
    x, y = (first_named(table.columns, pattern) for pattern in AXES)
    if x is None or y is None or not any(SPOT_COLUMNS.fullmatch(column.key) for column in table.columns):
        return None
    table = without_repeats(table)
    times = (first_named(table.columns, pattern) for pattern in _TRACK_TIMES)
    time = next((column for column in times if column is not None and len(column.levels[0]) > 1), None)
    if choices.kind == "samples" and choices.time is None and time is not None:
        choices = replace(choices, time=time.title)
    return table, choices


def without_repeats(table: Table) -> Table:
    """Once trackpy has filtered its tracks, its table has the column `frame` twice."""
    return replace(table, columns=[column for column in table.columns if not _repeats(column, table.columns)])


def _repeats(column: Column, columns: list[Column]) -> bool:
    earlier = (other for other in columns if other.position < column.position and other.key == column.key)
    return any(np.array_equal(other.values, column.values, equal_nan=True) for other in earlier)


def _multi_measure(table: Table, choices: Choices, notes: list[str]) -> tuple[Table, Choices] | None:
    """ImageJ's Multi Measure has several measures of each region, of which the mean is the profile."""
    measures = [(column, match[1]) for column in table.columns if (match := _MEASURE.fullmatch(column.name.casefold()))]
    means = [column.title for column, measure in measures if measure == "mean"]
    if choices.column is not None or not means or not any(measure in ("area", "min") for _, measure in measures):
        return None
    notes.append("This is ImageJ's Multi Measure, and each region's mean is a profile.")
    return table, replace(choices, column=means, kind=choices.kind or "density")
