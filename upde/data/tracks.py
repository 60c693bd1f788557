"""Which rows of a movie follow each other along a track."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.data.observations import UNTRACKED, Profile


def frame_numbers(times: np.ndarray) -> np.ndarray:
    """The frame of each time, from 0. A frame in which nobody was seen keeps its number."""
    distinct, places = np.unique(times, return_inverse=True)
    usual = np.quantile(np.diff(distinct), 0.5, method="lower") if len(distinct) > 1 else 1.0
    strides = (np.diff(distinct) / usual).round().clip(min=1).astype(int)
    return np.r_[0, strides.cumsum()][places]


@dataclass(frozen=True)
class Links:
    """A movie's rows in the `order` of their tracks and then of time, with their `tracks` and `frames` in that order.

    Frames are `interval` apart.
    """

    order: np.ndarray
    tracks: np.ndarray
    frames: np.ndarray
    interval: float

    @classmethod
    def of(cls, movie: Profile) -> "Links":
        """Each untracked spot is a track of its own, with a negative number."""
        assert movie.tracks is not None
        frames = frame_numbers(movie.frame_times)
        times = np.unique(movie.frame_times)
        # Tracks are numbered by where they begin, so that their names and the order of the file change no bit.
        _, first, tracks = np.unique(movie.tracks, return_index=True, return_inverse=True)
        tracks = np.where(movie.tracks == UNTRACKED, -1 - np.arange(len(tracks)), first[tracks])
        order = np.lexsort([frames, tracks])
        interval = np.diff(times)[np.diff(np.unique(frames)) == 1].mean() if len(times) > 1 else 1.0
        return cls(order, tracks[order], frames[order], float(interval))

    @property
    def count(self) -> int:
        """The number of tracks, without the untracked spots."""
        return len(np.unique(self.tracks[self.tracks >= 0]))

    def steps(self, points: np.ndarray) -> np.ndarray:
        """The ways between the movie's `points` (n, dims) that follow each other by one frame."""
        following = (np.diff(self.tracks) == 0) & (np.diff(self.frames) == 1)
        return np.diff(points[self.order], axis=0)[following]


STRAY_STEPS, STRAY_SHARE = 4.0, 0.1
"""Localisation error can carry a tracked point past a wall: by so many typical steps, up to this share of a side."""


def stray_distance(view: Profile, side: float) -> float:
    """How far that may be in a window with this side. It is 0 without tracks."""
    steps = np.zeros(0) if view.tracks is None else Links.of(view).steps(view.points)
    return min(STRAY_STEPS * float(np.median(np.abs(steps))), STRAY_SHARE * side) if len(steps) else 0.0


TYPICAL_STEP = 0.52
"""Of squared random steps over their interval, this quantile is about D. A quantile ignores jumps across a seam."""


def typical_diffusivity(movies: Sequence[Profile]) -> float:
    """A rough D from the steps of some movies' tracks, or 1 if nothing moves."""
    links = [Links.of(movie) for movie in movies]
    rates = [linked.steps(movie.points) ** 2 / linked.interval for linked, movie in zip(links, movies, strict=True)]
    return float(np.quantile(np.concatenate(rates), TYPICAL_STEP)) or 1.0
