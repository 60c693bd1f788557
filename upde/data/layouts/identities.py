"""Which rows of a table are one individual, and which times are one frame."""

from itertools import count

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.rows import combined
from upde.data.observations import UNTRACKED
from upde.data.table import Table
from upde.errors import InputError

SAME_FRAME = 0.25
"""Times that are closer than this share of the shortest step of any track differ only by rounding."""

SHORT_STEP = 0.25
"""Along a track, a typical step is under this share of the coordinate's standard deviation. Between strangers it is 1.
"""


def track_numbers(identity: Column) -> np.ndarray:
    """A number for each row's track. Trackers leave the cell of a lone spot empty, or write None or −1."""
    names, codes = identity.levels
    lone = np.array([name.casefold() in ("", "none", "na") for name in names])[codes] | (identity.values == -1)
    return np.where(lone, UNTRACKED, codes)


def is_once_a_frame(tracks: np.ndarray, frames: np.ndarray) -> bool:
    """Whether no track has two rows in one frame."""
    tracked = tracks != UNTRACKED
    return len(np.unique(combined([tracks, frames])[tracked])) == tracked.sum()


def behaves_as_identity(column: Column, x: Column, times: np.ndarray) -> bool:
    """Whether each of its values comes once in several frames, at positions that are close to each other."""
    if column.numeric and not column.whole:
        return False
    names, tracks = column.levels
    if 3 * len(names) > len(tracks) or not is_once_a_frame(tracks, times):
        return False
    order = np.lexsort([times, tracks])
    steps = np.abs(np.diff(x.values[order]))[np.diff(tracks[order]) == 0]
    return bool(0 < np.nanmedian(steps) < SHORT_STEP * x.filled.std())


def frame_times(times: np.ndarray, tracks: np.ndarray, where: str) -> np.ndarray:
    """The times of one movie's rows, with those that differ only by rounding made one."""
    order = np.lexsort([times, tracks])
    steps = np.diff(times[order])[(np.diff(tracks[order]) == 0) & (tracks[order[1:]] != UNTRACKED)]
    if not (steps > 0).any():
        return times
    shortest = steps[steps > 0].min()
    merged = merge_times(times, SAME_FRAME * shortest)
    if np.abs(merged - times).max() > 2 * SAME_FRAME * shortest:
        raise InputError(
            f"{where}: the tracks were not seen at the same times. Name a column of frames with data.time."
        )
    return merged


def merge_times(times: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """Each time as the least of those that are within `tolerance` of each other; by default, a float32's rounding."""
    distinct, places = np.unique(times, return_inverse=True)
    finite = distinct[np.isfinite(distinct)]
    if len(finite) < 2:
        return times
    least_gap = 1e-6 * np.minimum(np.abs(distinct[1:]), np.ptp(finite)) if tolerance is None else tolerance
    begins = np.r_[True, ~(np.diff(distinct) <= least_gap)]
    return distinct[begins][begins.cumsum() - 1][places]


def with_branches_apart(tracks: np.ndarray, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """One movie's tracks, where each branch of a lineage has its own. TrackMate gives all of them one number.

    A spot goes on with the branch that it is matched to in the lineage's frame before, by least total distance. If most
    lineages begin with several spots, the table rather holds several movies, and the tracks stay as they are.
    """
    from scipy.optimize import linear_sum_assignment

    order = np.lexsort([times, tracks])
    order = order[tracks[order] != UNTRACKED]
    lineages = np.split(order, np.flatnonzero(np.diff(tracks[order])) + 1)
    branched = [rows for rows in lineages if (np.diff(times[rows]) == 0).any()]
    if 2 * sum(times[rows[0]] == times[rows[1]] for rows in branched) > len(branched):
        return tracks
    branches = tracks.copy()
    unused = count(tracks.max() + 1)
    for rows in branched:
        before = rows[:0]
        for spots in np.split(rows, np.flatnonzero(np.diff(times[rows])) + 1):
            branches[spots] = [next(unused) for _ in spots]
            old, new = linear_sum_assignment(np.linalg.norm(points[before, None] - points[spots], axis=-1))
            branches[spots[new]] = branches[before[old]]
            before = spots
    return branches


def require_once_a_frame(
    table: Table, identity: Column, rows: np.ndarray, tracks: np.ndarray, times: np.ndarray
) -> None:
    """Refuse a movie, with these `rows` of the table, in which some track has two rows in one frame."""
    order = np.lexsort([rows, times, tracks])
    twice = (np.diff(tracks[order]) == 0) & (np.diff(times[order]) == 0) & (tracks[order[1:]] != UNTRACKED)
    if twice.any():
        first, second = order[twice.argmax() :][:2]
        raise InputError(
            f"{table.place(rows[second], identity)}: the identity {identity.label(rows[second])[:60]!r} comes twice "
            f"in the frame at {times[second]:g}, also in row {table.rows[rows[first]]}. If the table holds several "
            "movies, name their column with data.group. If tracks split or merge, give each branch its own identity."
        )
