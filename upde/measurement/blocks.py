"""How a state becomes data: interpolation to the observed points or bins, and the noise.

A profile's *level* η gives its expected value at the grid's nodes. For a model of unit mass it is that value's
logarithm, and so includes the profile's scale; otherwise it is the value itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch.special import log_ndtr

from upde.data import Observations, Profile
from upde.data.binning import binned
from upde.grid import Stencil
from upde.parameters.layout import Unknowns

MAX_POINTS = 4096
"""Denser profiles are averaged down to this many points."""

BLOCK_POINTS, BLOCK_STATES = 16_384, 32


@dataclass(frozen=True)
class Block:
    """Some steady states or one time series, with the profiles padded to arrays (profiles, n).

    Levels come as (..., profiles, nodes) or as (..., states, species × nodes).

    `precision` is 1/σ² for densities and 1/dispersion for counts, and zero in the padding. `base` is the part of it
    that is known beforehand. `censored` marks the zeros that stand for any value up to zero.
    """

    profiles: slice
    states: slice
    series: int | None
    counts: bool
    logarithmic: bool
    y: Tensor
    base: Tensor
    precision: Tensor
    censored: Tensor
    stencil: Stencil
    quadrature: Tensor
    nodes: int

    @property
    def present(self) -> Tensor:
        """Which entries are not padding."""
        return self.base > 0

    def with_precision(self, precision: Tensor) -> "Block":
        """The same data with another noise level."""
        return replace(self, precision=precision)

    def _interpolate(self, fields: Tensor) -> Tensor:
        """From (..., profiles or 1, nodes, k) to the quadrature points, (..., profiles or 1, n × q, k)."""
        index, weight = self.stencil.index, self.stencil.weight
        if len(index) == 1:
            table = fields.movedim(-2, 0)
            found = embedding_bag(index[0], table.reshape(self.nodes, -1), per_sample_weights=weight[0], mode="sum")
            return found.view(-1, *table.shape[1:]).movedim(0, -2)
        table = fields.movedim((-3, -2), (0, 1))
        index = index + self.nodes * torch.arange(len(table), device=index.device)[:, None, None]
        flat = table.reshape(len(table) * self.nodes, -1)
        found = embedding_bag(index.flatten(0, 1), flat, per_sample_weights=weight.flatten(0, 1), mode="sum")
        return found.view(*index.shape[:2], *table.shape[2:]).movedim((0, 1), (-3, -2))

    def _parts(self, level: Tensor) -> Tensor:
        """Each quadrature point's contribution to the mean, (..., profiles, n, q)."""
        at_points = self._interpolate(level.reshape(*level.shape[:-2], -1, self.nodes, 1))[..., 0]
        amount = at_points.clamp(-600, 300).exp() if self.logarithmic else at_points
        return amount.unflatten(-1, (-1, len(self.quadrature))) * self.quadrature

    def mean(self, level: Tensor) -> Tensor:
        """The expected data (..., profiles, n) for levels (..., profiles, nodes)."""
        return self._parts(level).sum(-1)

    def score(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each observation: −log likelihood up to a constant, and r and s with slope r s and curvature s²."""
        root = self.precision.sqrt()
        if self.counts:
            mean = mean if self.logarithmic else mean.clamp_min(1e-6)
            loss = (mean - self.y + torch.xlogy(self.y, self.y / mean)) * self.precision
            slope = root / mean.sqrt()
            return loss, (mean - self.y) * slope, slope
        residual = (mean - self.y) * root
        if not self.censored.any():
            return residual.square() / 2, residual, root.expand_as(residual)
        t = residual.clamp(-8, 1e4)
        tail = -log_ndtr(-t)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(t / math.sqrt(2))
        bend = (hazard * (hazard - t)).clamp(0.5, 1).sqrt()
        tail = torch.where(t < 1e4, tail, residual.square() / 2)
        return (
            torch.where(self.censored, tail, residual.square() / 2),
            torch.where(self.censored, hazard / bend, residual),
            torch.where(self.censored, bend, 1) * root,
        )

    def loss(self, level: Tensor) -> Tensor:
        """−log likelihood of each profile."""
        return self.score(self.mean(level))[0].sum(-1)

    def linearized(self, level: Tensor, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each profile's loss, working residuals r (..., m) and Jacobian J (..., m, k): gradient Jᵀr, curvature JᵀJ.

        `directions` are changes of the level, (..., size, k), or (size, k) for all alike. r and J have a row for each
        row of `level`.
        """
        parts, rows = self._parts(level), level.shape[-2]
        loss, residual, slope = self.score(parts.sum(-1))
        if directions.ndim == 2:
            directions = directions.expand(1 if len(directions) == self.nodes else rows, -1, -1)
        moves = self._interpolate(directions.reshape(*directions.shape[:-3], -1, self.nodes, directions.shape[-1]))
        factor = (parts if self.logarithmic else self.quadrature) * slope[..., None]
        jacobian = moves.unflatten(-2, parts.shape[-2:]) * factor[..., None]
        jacobian = jacobian[..., 0, :] if len(self.quadrature) == 1 else jacobian.sum(-2)
        leading = (*level.shape[:-2], rows, -1)
        return loss.sum(-1), residual.reshape(leading), jacobian.reshape(*leading, jacobian.shape[-1])


def make_blocks(data: Observations, unknowns: Unknowns) -> list[Block]:
    """The data in blocks of bounded size, in their order. Raw samples become counts in bins as fine as the grid."""
    grid, species = unknowns.model.grid, unknowns.species
    widths, profiles = data.bin_widths, data.profiles
    if data.kind == "samples":
        widths, profiles = binned(data, [count * (3 - grid.dims) for count in grid.shape])
    counts, clipped = data.kind != "density", data.kind == "density" and min(p.values.min() for p in profiles) == 0
    orders = [
        min(math.ceil(w / h + 0.5), 24 if grid.dims == 1 else 3) for w, h in zip(widths, grid.spacings, strict=True)
    ]
    rules = [np.polynomial.legendre.leggauss(order) for order in orders]
    offsets = (
        np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), -1).reshape(-1, grid.dims) * widths / 2
    )
    quadrature = grid.tensor(
        np.prod(np.meshgrid(*(weights / 2 for _, weights in rules), indexing="ij"), axis=0).ravel()
        * (math.prod(widths) or 1)
    )
    points, blocks = [_points(profile, clipped, counts) for profile in profiles], []
    for states, series in _spans([p.shape[1] * len(quadrature) for p in points], unknowns):
        span = slice(states.start * species, states.stop * species)
        size = max(p.shape[1] for p in points[span])
        table = grid.tensor(np.stack([np.pad(p, ((0, 0), (0, size - p.shape[1]))) for p in points[span]], axis=1))
        (y, base, censored), x = table[:3], table[3:].movedim(0, -1)
        x = torch.where(base[..., None] > 0, x, x[:, :1])
        where = x[:1] if (x == x[0]).all() else x
        stencil = grid.stencil((where[:, :, None] + grid.tensor(offsets)).flatten(1, 2)).trimmed()
        kind = series, counts, unknowns.model.unit_mass
        blocks.append(Block(span, states, *kind, y, base, base, censored > 0, stencil, quadrature, grid.size))
    return blocks


def _spans(sizes: list[int], unknowns: Unknowns) -> Iterator[tuple[slice, int | None]]:
    """Each block's states, and its series if it is one. `sizes` are the profiles' numbers of points."""
    starts = {series.states.start: index for index, series in enumerate(unknowns.series)}
    costs = np.maximum(sizes, unknowns.model.grid.size).reshape(-1, unknowns.species).max(1) * unknowns.species
    first = 0
    while first < len(costs):
        if first in starts:
            stop = unknowns.series[starts[first]].states.stop
        else:
            last = min([first + BLOCK_STATES, *(start for start in starts if start > first)])
            widest = np.maximum.accumulate(costs[first:last])
            stop = first + max(1, int((widest * np.arange(1, len(widest) + 1) <= BLOCK_POINTS).sum()))
        yield slice(first, stop), starts.get(first)
        first = stop


def _points(profile: Profile, clipped: bool, counts: bool) -> np.ndarray:
    """One profile's rows: values, known precision, censoring, and each coordinate. Neighbours stay neighbours."""
    x, y = profile.points, profile.values
    base = np.ones_like(y) if profile.sigma is None else profile.sigma**-2.0
    if x.shape[1] == 1 and len(x) > MAX_POINTS and not counts:
        group = np.arange(len(x)) * MAX_POINTS // len(x)
        total = np.bincount(group, base)
        return np.stack(
            [np.bincount(group, base * y) / total, total, 0 * total, np.bincount(group, base * x[:, 0]) / total]
        )
    rows = np.stack([y, base, clipped & (y == 0), *x.T])
    return rows if x.shape[1] == 1 else rows[:, _z_order(x)]


def _z_order(x: np.ndarray) -> np.ndarray:
    """Points of a plane along Morton's curve."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in x.T]
    cells = [rank * 1024 // (rank.max() + 1) for rank in ranks]
    return np.argsort(
        sum(((cell >> bit) & 1) << (2 * bit + i) for i, cell in enumerate(cells) for bit in range(10)), kind="stable"
    )
