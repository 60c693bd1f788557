"""Find the neighbours of points, frame by frame, at a cost that is linear in their number."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

PAIRS_AT_ONCE, POINTS_AT_ONCE = 500_000, 20_000
"""They bound the memory."""

SAMPLE = 2_000
"""So many points tell a typical number of neighbours to a few percent."""


@dataclass(frozen=True)
class Box:
    """A box with the lower corner `low` and these `sides`, whose opposite sides may be joined."""

    low: np.ndarray
    sides: np.ndarray
    periodic: bool

    @property
    def dims(self) -> int:
        """1, 2 or 3."""
        return len(self.sides)

    @property
    def volume(self) -> float:
        """Its length, area or volume."""
        return float(self.sides.prod())

    @property
    def diagonal(self) -> float:
        """The distance between opposite corners."""
        return float(np.linalg.norm(self.sides))

    @property
    def farthest(self) -> float:
        """The greatest distance between two of its points."""
        return self.diagonal / 2 if self.periodic else self.diagonal

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (..., dims) by the shortest way."""
        return offsets - self.sides * np.rint(offsets / self.sides) if self.periodic else offsets

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """On a torus, the same points inside the box."""
        return (points - self.low) % self.sides + self.low if self.periodic else points

    def holds(self, points: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Which points (..., dims) lie at least this far inside every side."""
        inside = (points >= self.low + margin) & (points <= self.low + self.sides - margin)
        return inside.all(-1) | self.periodic

    def ball(self, radius: float) -> float:
        """The length, area or volume within this distance of a point, if no side is in the way."""
        return (2, np.pi, 4 / 3 * np.pi)[self.dims - 1] * radius**self.dims


class Pairs(NamedTuple):
    """For some `rows` of the points that were asked about: which of those is near which `other`, at what `distance`."""

    rows: slice
    subject: np.ndarray
    other: np.ndarray
    distance: np.ndarray


class Crowd:
    """Individuals at `points` (n, dims) in a box. Only those with the same one of `frames` can be neighbours."""

    def __init__(self, points: np.ndarray, frames: np.ndarray, box: Box) -> None:
        self.points, self.frames, self.box = points, frames, box
        self._tree = self._tree_of(points, frames)
        self._sample = self._tree.data[:: -(-len(points) // SAMPLE)]

    def _tree_of(self, points: np.ndarray, frames: np.ndarray):  # type: ignore[no-untyped-def]
        """The frame is one more coordinate, along which no two are near."""
        from scipy.spatial import KDTree  # It is slow to import.

        box = self.box
        inside = points - self.box.low
        if box.periodic:
            inside = inside % box.sides % box.sides  # A tiny negative number first becomes the side itself.
        stacked = np.column_stack([inside, 2 * box.diagonal * frames])
        return KDTree(stacked, boxsize=[*box.sides, 0] if box.periodic else None, balanced_tree=False)

    def neighbours(self, radius: float) -> float:
        """The mean number of others within this distance of an individual."""
        return float(self._tree.query_ball_point(self._sample, radius, return_length=True).mean()) - 1

    def radius(self, neighbours: int, share: float = 0.5) -> float:
        """The distance within which this `share` of the individuals have so many others. It may be infinite."""
        distances = self._tree.query(self._sample, [neighbours + 1], distance_upper_bound=self.box.diagonal)[0]
        return float(np.quantile(distances, share, method="lower"))

    def closest(self) -> float:
        """The least distance between two individuals."""
        return float(self._tree.query(self._tree.data, [2], distance_upper_bound=self.box.diagonal)[0].min())

    def closest_to(self, other: "Crowd") -> float:
        """The least distance between one of these individuals and one of another crowd in the same frame."""
        return float(other._tree.query(self._tree.data, distance_upper_bound=self.box.diagonal)[0].min())

    def near(self, points: np.ndarray, frames: np.ndarray, radius: float, *, overlap: int = 0) -> Iterator[Pairs]:
        """The individuals within `radius` of each of these points, in pieces that share `overlap` rows."""
        count = int(np.clip(PAIRS_AT_ONCE / (self.neighbours(radius) + 1), 10 * (overlap + 1), POINTS_AT_ONCE))
        for first in range(0, len(points), count):
            rows = slice(first, min(first + count + overlap, len(points)))
            tree = self._tree_of(points[rows], frames[rows])
            found = tree.sparse_distance_matrix(self._tree, radius, output_type="ndarray")
            yield Pairs(rows, found["i"], found["j"], found["v"])
