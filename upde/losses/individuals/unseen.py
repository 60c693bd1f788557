"""In a field of view, individuals near a side have neighbours that nobody saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from upde.losses.individuals.forces import Forces
from upde.losses.individuals.sightings import Sightings
from upde.losses.term import DataTerm, Normal

RIM = 0.15
"""The density beyond the window is taken as that within this share of its sides, which holds half of a square."""

HEADINGS = 32
"""Of a circle's share that lies outside, each then stands for 3%."""


def headings(dims: int) -> np.ndarray:
    """Unit vectors (count, dims) in all directions."""
    angles = 2 * np.pi * (np.arange(HEADINGS) + 0.5) / HEADINGS
    return np.column_stack([np.cos(angles), np.sin(angles)]) if dims == 2 else np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Unseen(DataTerm):
    """Another `term` of the forces, with the mean effect of the individuals outside added to V.

    If those are spread at random, that is their density times ∫(1 − exp(−U)) over the outside. `outside`
    (distances, nodes) holds the weights of that integral.
    """

    term: DataTerm
    forces: Forces
    outside: Tensor

    @classmethod
    def of(cls, term: DataTerm, forces: Forces, sightings: Sightings) -> "Unseen":
        box, r = sightings.box, forces.distances
        in_rim = (~box.holds(sightings.points, RIM * box.sides)).sum() / sightings.snapshots
        density = in_rim / (box.volume * (1 - (1 - 2 * RIM) ** box.dims))
        nodes = forces.grid.nodes.reshape(-1, 1, box.dims).cpu().numpy()
        shares = np.array([1 - box.holds(nodes + radius * headings(box.dims)).mean(-1) for radius in r])
        shells = np.diff([box.ball(edge) for edge in (0, *(r[1:] + r[:-1]) / 2, r[-1])])
        return cls(term, forces, forces.grid.tensor(density * shells[:, None] * shares))

    def add_unseen(self, values: Tensor) -> Tensor:
        """The forces (..., size) that the other term sees."""
        pair, field = self.forces.pair, self.forces.field
        return values + self.forces.embed(field, -torch.expm1(-values[..., pair]) @ self.outside)

    def value(self, values: Tensor) -> Tensor:
        return self.term.value(self.add_unseen(values))

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        along = torch.cat(list(directions), dim=1)
        pair = self.forces.pair
        in_field = (along[..., pair] * (-values[:, None, pair]).exp()) @ self.outside
        return self.term.normal(self.add_unseen(values), [along + self.forces.embed(self.forces.field, in_field)])
