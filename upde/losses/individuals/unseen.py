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
GOLDEN = (5**0.5 - 1) / 2
SAMPLED_FRAMES, SAMPLED_HEIGHTS = 8, 3
"""They stand for all windows, and for all heights in space."""


def headings(dims: int) -> np.ndarray:
    """Unit vectors (count, dims) in all directions."""
    angles = 2 * np.pi * (np.arange(HEADINGS) + 0.5) / HEADINGS
    flat = np.column_stack([np.cos(angles), np.sin(angles)])
    if dims < 3:
        return flat if dims == 2 else np.array([[-1.0], [1.0]])
    heights = 2 * (np.arange(HEADINGS) * GOLDEN % 1) - 1  # A Fibonacci lattice on the sphere.
    return np.column_stack([flat * np.sqrt(1 - heights**2)[:, None], heights])


@dataclass(frozen=True)
class Unseen(DataTerm):
    """Another `term` of the forces, with the mean effect of the individuals outside added to V.

    If those are spread at random, that is their density times ∫(1 − exp(−U)) over the outside. `outside`
    (nodes of all U, nodes of V) holds the weights of that integral.
    """

    term: DataTerm
    forces: Forces
    outside: Tensor

    @classmethod
    def of(cls, term: DataTerm, forces: Forces, sightings: Sightings) -> "Unseen":
        r = forces.distances
        shells = np.diff([sightings.box.ball(edge) for edge in (0, *(r[1:] + r[:-1]) / 2, r[-1])])
        of_one_density = shells[:, None] * _shares_outside(forces, sightings)
        outside = np.concatenate([density * of_one_density for density in _rim_densities(sightings, forces.partners)])
        return cls(term, forces, forces.grid.tensor(outside))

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


def _rim_densities(sightings: Sightings, types: int) -> np.ndarray:
    """That of each type near the sides of the view. In space, those are the sides along x and y."""
    box, windows = sightings.box, sightings.windows
    if windows is None:
        margin = RIM * box.sides * (np.arange(box.dims) < 2)
        volume = (box.volume - (box.sides - 2 * margin).prod()) * sightings.snapshots
    else:
        margin = np.full(2, RIM * windows.width)
        volume = (windows.areas() - windows.areas(margin[0]))[np.flatnonzero(sightings.counts)].sum()
    in_rim = ~sightings.holds(sightings.points, sightings.frames, margin)
    return np.bincount(sightings.types[in_rim], minlength=types) / volume


def _shares_outside(forces: Forces, sightings: Sightings) -> np.ndarray:
    """The share (distances, nodes) of each sphere around each node that lies beside the view, on average."""
    box = sightings.box
    nodes = forces.grid.nodes.reshape(forces.grid.size, 1, 1, -1).cpu().numpy()
    frames = np.zeros((1, 1), dtype=int)
    if sightings.windows is not None:
        frames = np.sort(sightings.frames)[np.linspace(0, len(sightings) - 1, SAMPLED_FRAMES).astype(int), None]
    if forces.depth:
        heights = box.low[2] + box.sides[2] * (np.arange(SAMPLED_HEIGHTS)[:, None, None] + 0.5) / SAMPLED_HEIGHTS
        nodes = np.concatenate(np.broadcast_arrays(nodes[..., :1], nodes[..., 1:], heights), axis=-1)
    # A node counts in the windows that hold it. One just outside all of them still serves to interpolate.
    weights = sightings.holds(nodes, frames) + 1e-6
    shares = []
    for radius in forces.distances:
        around = nodes + radius * headings(box.dims)
        in_slab = np.abs(around[..., 2:] - box.low[2:] - box.sides[2:] / 2) <= box.sides[2:] / 2
        beside = ~sightings.holds(around, frames) & in_slab.all(-1)
        shares.append((beside.mean(-1, keepdims=True) * weights).sum((1, 2)) / weights.sum((1, 2)))
    return np.array(shares)
