"""Individuals at exactly the same place in one frame: copies of a row, or neighbours whose positions were rounded."""

from collections.abc import Sequence

import numpy as np

from upde.data.observations import Profile

BEYOND_CHANCE = 5.0
"""So many times the coincidences that rounding gives an even spread are copies, or else 1.6 kT of attraction."""


def repeated(profile: Profile) -> np.ndarray:
    """Which rows have the place and the time of the row before, in the order in which they were read."""
    return np.r_[False, (np.diff(np.column_stack([profile.frame_times, profile.points]), axis=0) == 0).all(1)]


def resolution(points: np.ndarray) -> np.ndarray:
    """On each axis, the least difference between coordinates. Rounded ones have no smaller."""
    return np.array([np.diff(np.unique(axis)).min(initial=np.ptp(axis)) for axis in points.T])


def without_copies(profiles: Sequence[Profile]) -> tuple[Sequence[Profile], list[str]]:
    """With a warning, if any are left out. A few would pass for a very strong attraction."""
    copies = [repeated(profile) for profile in profiles]
    points = np.concatenate([profile.points for profile in profiles])
    counts = np.concatenate([np.unique(profile.frame_times, return_counts=True)[1] for profile in profiles])
    by_chance = counts @ (counts - 1) / 2 * np.prod(resolution(points) / np.ptp(points, axis=0).clip(min=1e-300))
    if (count := sum(int(marked.sum()) for marked in copies)) <= BEYOND_CHANCE * by_chance:
        return profiles, []
    first = next(
        profile.rows[marked][0]
        for profile, marked in zip(profiles, copies, strict=True)
        if marked.any() and profile.rows is not None
    )
    warning = (
        f"Rows that repeat another's position in the same frame are left out as copies: {count:,}, such as row {first}."
    )
    return [profile.at(~marked) for profile, marked in zip(profiles, copies, strict=True)], [warning]
