"""Observation operators: the measurement that is expected of a state, before any noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from upde.grid import Grid, Stencil
from upde.measurement.links import Link

MAX_ORDER = {1: 24, 2: 3}
"""The most Gauss–Legendre points on each axis of a bin. On a plane their number is squared, and so is the cost."""

Derivative = Callable[[Tensor, Tensor], Tensor]
"""Maps k changes of the levels (..., profiles or 1, nodes, k) to those of the means, each times its weight."""


class Operator(Protocol):
    """Maps the levels (..., profiles, nodes) of some profiles to the means (..., profiles, n) of their data."""

    def mean(self, level: Tensor) -> Tensor:
        """The expected data."""

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        """The expected data, and their derivative."""

    def sensitivity(self, level: Tensor, setting: str, changes: Tensor) -> Tensor:
        """Their changes (..., profiles, n or 1, k) along k `changes` (..., size, k) of one of its own settings."""


@dataclass(frozen=True)
class Sampling:
    """Values at points, or integrals over bins: the level is interpolated, and the amounts are summed by quadrature."""

    grid: Grid
    link: Link
    stencil: Stencil
    quadrature: Tensor
    x: Tensor
    """The positions (profiles or 1, n, dims)."""

    @classmethod
    def at(cls, grid: Grid, link: Link, x: Tensor, widths: Sequence[float], order: int) -> "Sampling":
        """For the positions x (profiles, n, dims), which are the centres of bins unless the `widths` are zero.

        Levels are interpolated from `order` nodes on each axis.
        """
        offsets, weights = _bin_rule(grid, widths, order)
        distinct = x[:1] if (x == x[0]).all() else x
        points = (distinct[:, :, None] + grid.tensor(offsets)).flatten(1, 2)
        return cls(grid, link, grid.stencil(points, order).trimmed(), grid.tensor(weights), distinct)

    def mean(self, level: Tensor) -> Tensor:
        return (self._amounts(level) * self.quadrature).sum(-1)

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        amounts = self._amounts(level)

        def derivative(directions: Tensor, weight: Tensor) -> Tensor:
            moves = apply_stencil(self.stencil, directions).unflatten(-2, amounts.shape[-2:])
            factor = self.link.slope(amounts) * self.quadrature * weight[..., None]
            terms = moves * factor[..., None]
            return terms[..., 0, :] if len(self.quadrature) == 1 else terms.sum(-2)  # A sum of one would copy.

        return (amounts * self.quadrature).sum(-1), derivative

    def sensitivity(self, level: Tensor, setting: str, changes: Tensor) -> Tensor:
        raise KeyError(setting)

    def _amounts(self, level: Tensor) -> Tensor:
        """At each quadrature point, (..., profiles, n, q)."""
        at_points = apply_stencil(self.stencil, level[..., None])[..., 0]
        return self.link.amount(at_points).unflatten(-1, (-1, len(self.quadrature)))


def apply_stencil(stencil: Stencil, fields: Tensor) -> Tensor:
    """From (..., profiles or 1, nodes, k) to (..., profiles or 1, targets, k), as one sparse matrix product."""
    index = stencil.index
    weight = stencil.weight
    nodes = fields.shape[-2]
    if len(index) == 1:
        table = fields.movedim(-2, 0)
        found = embedding_bag(index[0], table.reshape(nodes, -1), per_sample_weights=weight[0], mode="sum")
        return found.view(-1, *table.shape[1:]).movedim(0, -2)
    # Each profile has its own targets, and reads its own rows of the stacked fields, if they have any.
    table = fields.movedim((-3, -2), (0, 1))
    index = index + nodes * torch.arange(len(table), device=index.device)[:, None, None]
    stacked = table.reshape(len(table) * nodes, -1)
    found = embedding_bag(index.flatten(0, 1), stacked, per_sample_weights=weight.flatten(0, 1), mode="sum")
    return found.view(*index.shape[:2], *table.shape[2:]).movedim((0, 1), (-3, -2))


def points_per_bin(grid: Grid, widths: Sequence[float], order: int) -> list[int]:
    """On each axis, about one for each cell that a bin covers. At the lowest order, whole cells get exactly one."""
    cells = [width / spacing for width, spacing in zip(widths[: grid.dims], grid.spacings, strict=True)]
    spare = 0.5 if order > 2 else -1e-6
    return [min(max(math.ceil(count + spare), 1), MAX_ORDER[grid.dims]) for count in cells]


def _bin_rule(grid: Grid, widths: Sequence[float], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (q, dims) from a bin's centre and their weights. A bin of no width is its centre, with weight 1."""
    rule = np.polynomial.legendre.leggauss if order > 2 else _midpoints
    rules = [rule(count) for count in points_per_bin(grid, widths, order)]
    offsets = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1)
    weights = np.prod(np.meshgrid(*(weights / 2 for _, weights in rules), indexing="ij"), axis=0)
    return offsets.reshape(-1, grid.dims) * widths[: grid.dims] / 2, weights.ravel() * (math.prod(widths) or 1)


def _midpoints(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint rule on [−1, 1], which adds finite volumes up exactly."""
    return (2 * np.arange(count) + 1) / count - 1, np.full(count, 2 / count)
