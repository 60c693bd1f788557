"""Every column is used, or harmless, or asked about. Its cells decide, so that this holds in any language.

A column is harmless if the used ones determine it, if it names single rows, or if it measures something. It is a
question if it sorts the rows of one profile or frame into groups, or if it looks like a further coordinate. Known names
only spare a question. `codes` are always a number for each row, which rows of one profile or frame share.
"""

import re
import shlex

import numpy as np

from upde.data.axis import is_linear
from upde.data.cells import Column
from upde.data.layouts.names import listed
from upde.data.layouts.rows import combined
from upde.data.table import Table
from upde.data.units import factor, unit_in
from upde.errors import Question

FEW_VALUES = 20
"""An experiment seldom has more doses or places. Fractions with more distinct values are measurements."""

SHARED = 1.5
"""A column makes groups if so many rows of a frame share each of its values, on average. An identity has 1."""

ALIKE_IN_SIZE = 30.0
"""A further coordinate spans the same length as the first to within this factor. A thin slab is about that flat."""

LAG, WANDERING = 4, 2.0
"""Over `LAG` steps, the mean squared change of a random walk is 4 times that of one step, and that of noise is the same
as in one. `WANDERING` lies between.
"""

_MEASURE = re.compile(
    r"(.*[^a-z])?(areashape|intensity|texture|trackobjects|neighbors|children|location_center[a-z]*|quality|radius|diameter"
    r"|visibility|contrast|snr|ellipse|perimeter|circularity|solidity|shape[ _]index|(manual|spot)[ _]color|deviation"
    r"|mass|ecc|signal|likelihood|speed|velocity|birth|death)([^a-z].*)?|(size|ep)(_[xyz])?"
    r"|mean|min|max|mode|stddev|(raw)?intden|perim\.|circ\.|distance|pixel value"
    r"|(original)?id|nr|(number_)?object_?number|pid|len|d2[srp]|v|δ?α|i"
)
"""What ImageJ, TrackMate, trackpy, Imaris, CellProfiler and MTrackJ measure or number."""


def is_determined(column: Column, codes: np.ndarray) -> bool:
    """Whether it is constant among the rows that share a code."""
    values = np.nan_to_num(column.values, nan=np.inf) if column.cells is None else column.levels[1]
    last = np.zeros(codes.max() + 1, values.dtype)
    last[codes] = values
    return bool((last[codes] == values).all())


def names_rows(column: Column) -> bool:
    """Whether it is text that differs in every row."""
    return not column.numeric and column.cells is not None and len(set(column.cells)) == len(column.cells)


def makes_groups(column: Column, codes: np.ndarray) -> bool:
    """Whether it sorts the rows that share a code into groups of several."""
    if is_determined(column, codes):
        return False
    if column.numeric and not column.whole and len(np.unique(column.filled)) > FEW_VALUES:
        return False
    names, levels = column.levels
    filled = (np.array(names) != "")[levels]
    return bool(filled.sum() >= SHARED * len(np.unique(combined([codes, levels])[filled])))


def interleaves(column: Column, profiles: np.ndarray, positions: list[Column]) -> bool:
    """Whether its groups alternate along the profiles, whose codes are `profiles`.

    A label for a region does not. It is the same at one place in every profile, or it comes in one or two stretches.
    """
    if not makes_groups(column, profiles):
        return False
    places = combined([axis.values for axis in positions])
    places_recur = np.bincount(places).min() > 1
    if places_recur and is_determined(column, places):
        return False
    labels, label_of_row = column.levels
    changes = np.count_nonzero(np.diff(label_of_row[np.lexsort([places, profiles])]))
    most_stretches = 2 * len(labels) * (profiles.max() + 1)
    return bool(changes > most_stretches)


def ask_about_groups(table: Table, columns: list[Column], what: str) -> Question:
    """The question on columns that sort rows into groups, which may be separate `what`."""
    example = shlex.quote(f"data.where.{columns[0].title}={max(columns[0].levels[0][:2])}")
    return Question(
        f"{table.source}: the rows fall into groups by {listed(columns)}. Name the column in data.group if those are "
        f"separate {what}, in data.condition if they are treatments, or in data.time if they are times. To keep one "
        f"group, set {example}. If the column means nothing here, name it in data.ignore.",
        {"ignore": [column.title for column in columns]},
    )


def is_measure(column: Column) -> bool:
    """Whether it has numbers, and the name of something that trackers measure. An area may also be a numbered place."""
    if not column.numeric:
        return False
    if "area" in re.split("[^a-z]", column.key):
        return not column.whole or len(np.unique(column.filled)) > FEW_VALUES
    return any(_MEASURE.fullmatch(name) for name in (column.key, *column.aliases))


def looks_like_coordinate(column: Column, axes: list[Column], tracks: np.ndarray | None, frames: np.ndarray) -> bool:
    """Whether its numbers spread as positions do, and wander as they do along any `tracks` that are long enough."""
    if not column.numeric or _numbers_individuals(column, frames):
        return False
    if any(is_linear(column.values, axis.values) for axis in axes):
        return False
    units = [unit_in(entry.title_with_unit) for entry in (column, axes[0])]
    span = np.ptp(column.filled) * ((all(units) and factor(units[0], units[1])) or 1)
    if not 1 / ALIKE_IN_SIZE < span / (np.ptp(axes[0].filled) or 1) < ALIKE_IN_SIZE:
        return False
    if tracks is None:
        return True
    order = np.lexsort([frames, tracks])
    short, long = (_squared_changes(column.values[order], tracks[order], lag) for lag in (1, LAG))
    return not len(long) or bool(long.mean() > WANDERING * short.sum() / max(len(short), 1))


def _numbers_individuals(column: Column, frames: np.ndarray) -> bool:
    """Whether it has whole numbers that come once in a frame, and fill most of their range."""
    if not column.whole:
        return False
    distinct = np.unique(column.filled)
    return 2 * len(distinct) > np.ptp(distinct) and combined([frames, column.values]).max() + 1 >= len(column.filled)


def _squared_changes(values: np.ndarray, tracks: np.ndarray, lag: int) -> np.ndarray:
    changes = (values[lag:] - values[:-lag])[(tracks[lag:] == tracks[:-lag]) & (tracks[lag:] >= 0)]
    return changes[np.isfinite(changes)] ** 2
