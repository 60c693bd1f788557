"""The individuals of several snapshots or movies, as one set of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upde.data import Observations, Profile
from upde.data.coincidences import repeated, resolution
from upde.data.tracks import Links
from upde.numerics.neighbours import Box, Crowd

LONGEST_GAP = 5
"""A track is bridged across up to so many missing frames. A straight line says little about a longer absence."""

LEAST_SNAPSHOTS = 5
"""Fewer show no scatter worth the name."""


@dataclass(frozen=True)
class Sightings:
    """Individuals at `points` (n, dims) in their `frames`, which are numbered through all movies in order.

    Rows of tracks are in the order of those tracks. `goes_on` tells which rows the next row follows, one `interval`
    later. In a gap, an individual was not `seen`: it is put on the straight line, so that its neighbours still feel it.
    """

    box: Box
    points: np.ndarray
    frames: np.ndarray
    seen: np.ndarray
    goes_on: np.ndarray
    interval: float = 1.0
    first_frames: tuple[int, ...] = (0,)
    """Those of its movies."""

    @classmethod
    def of(cls, data: Observations, profiles: Sequence[Profile]) -> "Sightings":
        """Some of the data's profiles. Movies must have about the same interval."""
        box = Box(np.array(data.origins), np.array(data.lengths), data.boundary == "periodic")
        parts = [
            _of_snapshots(box, profile) if profile.tracks is None else _of_movie(box, profile) for profile in profiles
        ]
        firsts = np.cumsum([0] + [part.frames.max() + 1 for part in parts])
        points = np.concatenate([part.points for part in parts])
        if data.kind == "positions" and any(repeated(profile).any() for profile in profiles):
            # Rounding has put some at the distance 0, where no control ever is. Each goes anywhere in its cell.
            scatter = resolution(points) * (np.random.default_rng(0).random(points.shape) - 0.5)
            points = box.wrapped(points + scatter).clip(box.low, box.low + box.sides)
        return cls(
            box,
            points,
            np.concatenate([part.frames + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.seen for part in parts]),
            np.concatenate([part.goes_on for part in parts]),
            float(np.mean([part.interval for part in parts])),
            tuple(firsts[:-1].tolist()),
        )

    def movie_of(self, frames: np.ndarray) -> np.ndarray:
        """The place of the movie that each of these frames belongs to."""
        return np.searchsorted(self.first_frames, frames, side="right") - 1

    def movie(self, place: int) -> "Sightings":
        """One of its movies alone."""
        rows = self.movie_of(self.frames) == place
        frames = self.frames[rows] - self.first_frames[place]
        return Sightings(self.box, self.points[rows], frames, self.seen[rows], self.goes_on[rows], self.interval)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def crowd(self) -> Crowd:
        """To search for neighbours."""
        return Crowd(self.points, self.frames, self.box)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of individuals in each frame."""
        return np.bincount(self.frames)

    @property
    def snapshots(self) -> int:
        """The number of frames in which anybody was seen."""
        return int(np.count_nonzero(self.counts))

    @property
    def few(self) -> bool:
        """Whether these are so few snapshots that their broad unevenness may be chance, a landscape or a force."""
        return self.snapshots < LEAST_SNAPSHOTS and not self.goes_on.any()

    def lasts(self, steps: int, *, in_sight: bool = False) -> np.ndarray:
        """Which rows begin so many steps of one track. With `in_sight`, none of their points may lie in a gap."""
        lasting = np.all([np.roll(self.goes_on, -ahead) for ahead in range(steps)], axis=0)
        return (
            lasting & np.all([np.roll(self.seen, -ahead) for ahead in range(steps + 1)], axis=0)
            if in_sight
            else lasting
        )

    @cached_property
    def steps(self) -> np.ndarray:
        """The way (n, dims) from each row to the next, which means something where it `goes_on`."""
        return self.box.shortest(np.roll(self.points, -1, axis=0) - self.points)


def _of_snapshots(box: Box, profile: Profile) -> Sightings:
    frames = np.unique(profile.frame_times, return_inverse=True)[1]
    return Sightings(box, profile.points, frames, np.ones(len(frames), dtype=bool), np.zeros(len(frames), dtype=bool))


def _of_movie(box: Box, movie: Profile) -> Sightings:
    links = Links.of(movie)
    points = movie.points[links.order]
    strides = np.diff(links.frames, append=0)
    linked = np.r_[np.diff(links.tracks) == 0, False] & (strides <= LONGEST_GAP + 1)
    copies = np.where(linked, strides, 1)
    source = np.repeat(np.arange(len(points)), copies)
    later = np.arange(len(source)) - (copies.cumsum() - copies)[source]
    ways = box.shortest(np.roll(points, -1, axis=0) - points)
    bridged = box.wrapped(points[source] + ways[source] * (later / copies[source])[:, None])
    return Sightings(box, bridged, links.frames[source] + later, later == 0, linked[source], links.interval)
