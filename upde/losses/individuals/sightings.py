"""The individuals of several snapshots or movies, as one set of arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upde.data import Observations, Profile
from upde.data.coincidences import repeated, resolution
from upde.data.tracks import Links
from upde.losses.individuals.windows import Windows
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
    type_of_row: np.ndarray | None = None
    subject_type: int | None = None
    """If given, only individuals of this type are *subjects*, whose places or steps are explained. All are neighbours.
    """
    windows: Windows | None = None
    """Unless every movie fills the box."""

    @classmethod
    def of(cls, data: Observations, profiles: Sequence[Profile]) -> "Sightings":
        """Some of the data's profiles. Movies must have about the same interval."""
        box = Box(np.array(data.origins), np.array(data.lengths), data.boundary == "periodic")
        of_view = _of_movie if data.kind == "tracks" else _of_snapshots
        parts = [of_view(box, profile, _type_numbers(data, profile)) for profile in profiles]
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
            np.concatenate([part.types for part in parts]),
            windows=Windows.of(data, profiles, np.diff(firsts)),
        )

    def of_type(self, subject_type: int) -> "Sightings":
        """With the subjects of one type. It shares the search for neighbours with these sightings."""
        other = replace(self, subject_type=subject_type)
        vars(other)["crowd"] = self.crowd
        return other

    @property
    def types(self) -> np.ndarray:
        """The place of each row's type."""
        return np.zeros(len(self), dtype=int) if self.type_of_row is None else self.type_of_row

    @cached_property
    def is_subject(self) -> np.ndarray:
        """Which rows are."""
        return np.ones(len(self), dtype=bool) if self.subject_type is None else self.types == self.subject_type

    @property
    def subjects(self) -> int:
        """How many rows are."""
        return int(self.is_subject.sum())

    def holds(self, points: np.ndarray, frames: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Which points (..., dims) lie at least this far inside the windows of their frames."""
        in_box = self.box.holds(points, margin)
        if self.windows is None:
            return in_box
        return in_box & (self.windows.clearance(points, frames) > np.min(margin))

    def clear_of_sides(self, steps: int, deviations: float) -> np.ndarray:
        """Which rows lie further from the sides than a subject moves in so many steps, by so many `deviations`."""
        rows = np.flatnonzero(self.lasts(steps, in_sight=True, as_subject=True))
        ways = sum((self.steps[rows + ahead] for ahead in range(steps)), np.zeros((len(rows), self.box.dims)))
        spread = np.sqrt(np.square(ways).sum(0) / max(len(rows), 1))
        narrowest = self.box.sides if self.windows is None else np.minimum(self.box.sides, self.windows.width)
        return self.holds(self.points, self.frames, np.minimum(deviations * spread, narrowest / 4))

    def closest(self, partner: int) -> float:
        """The least distance between a subject and another individual of this type. It may be infinite."""
        if self.subject_type is None:
            return self.crowd.closest()
        if not (others := self.types == partner).any():
            return math.inf
        own, theirs = (Crowd(self.points[rows], self.frames[rows], self.box) for rows in (self.is_subject, others))
        return own.closest() if partner == self.subject_type else own.closest_to(theirs)

    def movie_of(self, frames: np.ndarray) -> np.ndarray:
        """The place of the movie that each of these frames belongs to."""
        return np.searchsorted(self.first_frames, frames, side="right") - 1

    def movie(self, place: int) -> "Sightings":
        """One of its movies alone."""
        rows = self.movie_of(self.frames) == place
        frames = self.frames[rows] - self.first_frames[place]
        arrays = {name: getattr(self, name)[rows] for name in ("points", "seen", "goes_on")}
        windows = self.windows and self.windows.from_frame(self.first_frames[place])
        return replace(self, **arrays, frames=frames, first_frames=(0,), type_of_row=self.types[rows], windows=windows)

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

    def lasts(self, steps: int, *, in_sight: bool = False, as_subject: bool = False) -> np.ndarray:
        """Which rows begin so many steps of one track. All its points may have to be `in_sight`, or `as_subject`."""
        lasting = np.all([np.roll(self.goes_on, -ahead) for ahead in range(steps)], axis=0)
        counted = (self.seen | (not in_sight)) & (self.is_subject | (not as_subject))
        return lasting & np.all([np.roll(counted, -ahead) for ahead in range(steps + 1)], axis=0)

    @property
    def track_numbers(self) -> np.ndarray:
        """That of each row, from 0 on."""
        return np.r_[0, np.cumsum(~self.goes_on)[:-1]]

    @cached_property
    def steps(self) -> np.ndarray:
        """The way (n, dims) from each row to the next, which means something where it `goes_on`."""
        return self.box.shortest(np.roll(self.points, -1, axis=0) - self.points)


def _type_numbers(data: Observations, profile: Profile) -> np.ndarray:
    return (
        np.zeros(len(profile.x), dtype=int)
        if profile.types is None
        else np.searchsorted(data.type_names, profile.types)
    )


def _of_snapshots(box: Box, profile: Profile, types: np.ndarray) -> Sightings:
    frames = np.unique(profile.frame_times, return_inverse=True)[1]
    seen = np.ones(len(frames), dtype=bool)
    return Sightings(box, profile.points, frames, seen, ~seen, type_of_row=types)


def _of_movie(box: Box, movie: Profile, types: np.ndarray) -> Sightings:
    links = Links.of(movie)
    points = movie.points[links.order]
    strides = np.diff(links.frames, append=0)
    linked = np.r_[np.diff(links.tracks) == 0, False] & (strides <= LONGEST_GAP + 1)
    copies = np.where(linked, strides, 1)
    source = np.repeat(np.arange(len(points)), copies)
    later = np.arange(len(source)) - (copies.cumsum() - copies)[source]
    ways = box.shortest(np.roll(points, -1, axis=0) - points)
    bridged = box.wrapped(points[source] + ways[source] * (later / copies[source])[:, None])
    frames = links.frames[source] + later
    return Sightings(box, bridged, frames, later == 0, linked[source], links.interval, (0,), types[links.order][source])
