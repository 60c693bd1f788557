"""Every column is used, or harmless, or asked about. The judgement rests on its cells, so it holds in any language.

A column is harmless if the used ones determine it, if it names single rows, or if it measures something. It is a
question if it sorts the rows of one profile or frame into groups, or if it looks like a further coordinate.
"""

import re

import numpy as np

from upde.data.axis import is_linear
from upde.data.cells import Column
from upde.data.layouts.names import listed
from upde.data.layouts.rows import combined
from upde.data.table import Table
from upde.errors import Question

FEW_VALUES = 20
"""Fractions with more distinct values than this are measurements, and no doses or labels."""

SHARED = 1.5
"""A column makes groups if so many rows of a frame share each of its values, on average. An identity has 1."""

ALIKE_IN_SIZE = 30.0
"""A further coordinate spans the same length as the first to within this factor. A thin slab is about that flat."""

LAG, WANDERING = 4, 2.0
"""Over so many steps a coordinate's mean squared change is 4 times that of one step, and a noisy measure's 1 times."""

_MEASURE = re.compile(
    r"(.*[^a-z])?(areashape|intensity|texture|trackobjects|neighbors|children|location|quality|radius|diameter"
    r"|visibility|contrast|snr|ellipse|perimeter|circularity|solidity|shape[ _]index|(manual|spot)[ _]color|deviation"
    r"|mass|ecc|signal|likelihood|speed|velocity|birth|death)([^a-z].*)?|(size|ep)(_[xyz])?|pid|len|d2[srp]|v|δ?α|i"
)
"""What TrackMate, trackpy, Imaris, CellProfiler and MTrackJ measure. Such a name only spares the user a question."""


def is_determined(column: Column, codes: np.ndarray) -> bool:
    """Whether it is constant among the rows that share a code."""
    values = np.nan_to_num(column.values, nan=np.inf) if column.cells is None else column.levels[1]
    last = np.zeros(codes.max() + 1, values.dtype)
    last[codes] = values
    return bool((last[codes] == values).all())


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
    """Whether its groups alternate along the profiles. Stretches of one label each are determined by the position."""
    if not makes_groups(column, profiles):
        return False
    places = combined([axis.values for axis in positions])
    if profiles.max() > 0 and np.bincount(places).min() > 1 and is_determined(column, places):
        return False
    names, levels = column.levels
    changes = np.count_nonzero(np.diff(levels[np.lexsort([places, profiles])]))
    return bool(changes > 2 * len(names) * (profiles.max() + 1))


def ask_about_groups(table: Table, columns: list[Column], what: str) -> Question:
    """The question on columns that sort rows into groups, which may be separate `what`."""
    return Question(
        f"{table.source}: the rows fall into groups by {listed(columns)}. If those are separate {what}, name the "
        "column in data.group, or in data.time if they are times. To keep one group, set "
        f"data.where.{columns[0].title}={columns[0].label(0)[:40]}. If it means nothing here, name it in data.ignore.",
        {"ignore": [column.title for column in columns]},
    )


def is_measure(column: Column) -> bool:
    """Whether it has numbers, and the name of something that trackers measure. An area may also be a numbered place."""
    if not column.numeric:
        return False
    if "area" in re.split("[^a-z]", column.key):
        return not column.whole or len(np.unique(column.filled)) > FEW_VALUES / 2
    return any(_MEASURE.fullmatch(name) for name in (column.key, *column.aliases))


def looks_like_coordinate(column: Column, axes: list[Column], tracks: np.ndarray | None, times: np.ndarray) -> bool:
    """Whether its numbers spread as positions do, and wander as they do along any `tracks`."""
    values = column.filled
    if not column.numeric or _only_counts(column) or any(is_linear(column.values, axis.values) for axis in axes):
        return False
    if not 1 / ALIKE_IN_SIZE < np.ptp(values) / (np.ptp(axes[0].filled) or 1) < ALIKE_IN_SIZE:
        return False
    if tracks is None:
        return True
    order = np.lexsort([times, tracks])
    short, long = (_mean_squared_change(column.values[order], tracks[order], lag) for lag in (1, LAG))
    return long > WANDERING * short


def _only_counts(column: Column) -> bool:
    """Whether it numbers rows or individuals: with whole numbers that are mostly distinct, or that leave few gaps."""
    distinct = np.unique(column.filled)
    return column.whole and 2 * len(distinct) > min(len(column.filled), np.ptp(distinct))


def _mean_squared_change(values: np.ndarray, tracks: np.ndarray, lag: int) -> float:
    changes = (values[lag:] - values[:-lag])[(tracks[lag:] == tracks[:-lag]) & (tracks[lag:] >= 0)]
    return float(np.nansum(changes**2) / max(len(changes), 1))
