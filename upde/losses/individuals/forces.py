"""What moves individuals, as one flat vector of *forces*: U at some distances, V at the grid's nodes, and log D."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from upde.grid import Grid

Array = TypeVar("Array", np.ndarray, Tensor)

HERMITE_NODES = 15
"""On each axis. They lie under one standard deviation apart, so they blur a kink too."""

BROAD_MODES = {1: 8, 2: 2}
"""On a line and on a plane, that makes about twenty waves."""


@dataclass(frozen=True)
class Forces:
    """U is straight between the rising `distances`, and 0 from the last on. V is linear between the `grid`'s nodes.

    There is one U for each of the `partners`, which are the types of neighbour. With `depth`, individuals also have a
    z.
    """

    distances: np.ndarray
    grid: Grid
    partners: int = 1
    depth: bool = False

    @property
    def range(self) -> float:
        """The distance up to which individuals feel each other."""
        return float(self.distances[-1])

    @property
    def pair(self) -> slice:
        """Where all U are in the vector."""
        return slice(0, self.partners * len(self.distances))

    def of_partner(self, place: int) -> slice:
        """Where one of them is."""
        return slice(place * len(self.distances), (place + 1) * len(self.distances))

    def potentials(self, vectors: Array) -> Array:
        """The U (..., partners, distances) in vectors (..., size)."""
        return vectors[..., self.pair].reshape(*vectors.shape[:-1], self.partners, -1)

    @property
    def field(self) -> slice:
        """Where V is. The last entry is log D."""
        return slice(self.pair.stop, -1)

    @property
    def size(self) -> int:
        """The vector's length."""
        return self.pair.stop + self.grid.size + 1

    def embed(self, part: slice, rows: Tensor) -> Tensor:
        """Vectors (..., size) that are zero but for this part."""
        vectors = rows.new_zeros(*rows.shape[:-1], self.size)
        vectors[..., part] = rows
        return vectors

    def interpolate_from(self, vector: Tensor, source: "Forces") -> Tensor:
        """A vector (size,) of forces at other distances, at these."""
        pairs = np.array(
            [np.interp(self.distances, source.distances, U) for U in source.potentials(vector.cpu().numpy())]
        )
        return torch.cat([self.grid.tensor(pairs - pairs[:, -1:]).flatten(), vector[source.field.start :]])

    def pair_waves(self, count: int, reach: float | None = None) -> Tensor:
        """Changes of U (count, distances), from smooth to rough: cosines that end at the range, or at `reach`."""
        share = self.grid.tensor(self.distances / (reach or self.range)).clamp_max(1)
        return torch.cos(torch.pi * (self.grid.arange(count)[:, None] + 0.5) * share)

    def pair_changes(self, count: int) -> Tensor:
        """So many `pair_waves` as vectors (count × partners, size): each wave for every partner in turn."""
        waves = self.pair_waves(count)
        by_partner = [self.embed(self.of_partner(place), waves) for place in range(self.partners)]
        return torch.stack(by_partner, dim=1).flatten(0, 1)

    def field_waves(self, highest: int) -> tuple[Tensor, Tensor]:
        """Changes of V, from smooth to rough: their mode numbers (count,) and their values (count, nodes)."""
        numbers, waves = self.grid.modes(min(highest, self.grid.highest_mode))
        order = numbers.argsort(stable=True)[1:]  # A constant moves nobody.
        return numbers[order], waves[order]

    def landscapes(self) -> Tensor:
        """The broadest changes of V, as vectors (count, size)."""
        return self.embed(self.field, self.field_waves(BROAD_MODES[self.grid.dims])[1])

    def blurring(self, error: float) -> np.ndarray:
        """The matrix that takes U's nodes to their mean, if each of two positions has this error on each axis."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
        sideways = (self.grid.dims + self.depth - 1) ** 0.5  # One error stands for those of all other axes.
        along, across = np.meshgrid(*(2**0.5 * error * multiple for multiple in (nodes, nodes * sideways)))
        blurred = np.hypot(self.distances[:, None] + along.ravel(), across.ravel())
        shares = np.outer(weights, weights).ravel() / weights.sum() ** 2
        return np.transpose([np.interp(blurred, self.distances, unit) @ shares for unit in np.eye(len(self.distances))])

    def interval_of(self, distances: np.ndarray) -> np.ndarray:
        """For each distance, the node before it."""
        return np.searchsorted(self.distances[1:-1], distances)

    def sampling(self, points: np.ndarray) -> csr_array:
        """The matrix (points, nodes) that gives V at the points."""
        stencil = self.grid.stencil(self.grid.tensor(points[:, : self.grid.dims]), order=2)
        weights, nodes = stencil.weight.cpu().numpy(), stencil.index.cpu().numpy()
        starts = np.arange(len(points) + 1) * weights.shape[1]
        return csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(points), self.grid.size))
