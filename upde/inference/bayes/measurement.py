"""How a state becomes data: interpolation to the observed points or bins, and the noise.

A profile's *level* η is the logarithm of its expected value at the grid's nodes, so it includes the profile's scale.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from upde.data import Observations, Profile
from upde.grid import Grid, Stencil

MAX_POINTS = 4096
"""Denser profiles are averaged down to this many points."""

BLOCK_POINTS, BLOCK_PROFILES = 16_384, 32


@dataclass(frozen=True)
class Block:
    """Some profiles, padded to arrays (profiles, n).

    `precision` is 1/σ² for densities and 1/dispersion for counts, and zero in the padding. `base` is the part of it
    that is known beforehand. `censored` marks the zeros that stand for any value up to zero.
    """

    profiles: slice
    counts: bool
    x: Tensor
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

    def _rows(self) -> Tensor:
        """The interpolation as dense matrices (profiles or 1, n × q, nodes)."""
        index, weight = self.stencil.index, self.stencil.weight
        return weight.new_zeros(*index.shape[:2], self.nodes).scatter_add_(-1, index, weight)

    def _parts(self, level: Tensor) -> Tensor:
        """Each quadrature point's contribution to the mean, (..., profiles, n, q)."""
        index = self.stencil.index.flatten(1).expand(*level.shape[:-1], -1)
        at_points = (level.gather(-1, index).unflatten(-1, self.stencil.weight.shape[1:]) * self.stencil.weight).sum(-1)
        return at_points.clamp(-600, 300).exp().unflatten(-1, (-1, len(self.quadrature))) * self.quadrature

    def mean(self, level: Tensor) -> Tensor:
        """The expected data (..., profiles, n) for levels (..., profiles, nodes)."""
        return self._parts(level).sum(-1)

    def score(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each observation: −log likelihood up to a constant, and r and s with slope r s and curvature s²."""
        root = self.precision.sqrt()
        if self.counts:
            loss = (mean - self.y + torch.xlogy(self.y, self.y / mean)) * self.precision
            slope = root / mean.sqrt()
            return loss, (mean - self.y) * slope, slope
        residual = (mean - self.y) * root
        if not self.censored.any():
            return residual.square() / 2, residual, root.expand_as(residual)
        t = residual.clamp(0, 1e4)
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

    def linearized(self, level: Tensor, directions: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Each profile's loss, working residuals r (..., n) and Jacobian J (..., n, k): gradient Jᵀr, curvature JᵀJ.

        `directions` (..., nodes, k) are changes of the level; by default each node by itself.
        """
        parts = self._parts(level)
        loss, residual, slope = self.score(parts.sum(-1))
        rows = self._rows() if directions is None else self._rows() @ directions
        jacobian = rows.unflatten(-2, parts.shape[-2:]) * (parts * slope[..., None])[..., None]
        return loss.sum(-1), residual, jacobian[..., 0, :] if len(self.quadrature) == 1 else jacobian.sum(-2)


def make_blocks(data: Observations, grid: Grid) -> list[Block]:
    """The data in blocks of bounded size. Raw samples become counts in bins finer than the grid."""
    width, profiles = data.bin_width, data.profiles
    if data.kind == "samples":
        width, start = _sample_bins(data, 2 * grid.size)
        profiles = tuple(_binned(profile, data.period, start, width) for profile in profiles)
    clipped = data.kind == "density" and min(p.values.min() for p in profiles) == 0
    order = min(math.ceil(width / grid.spacings[0] + 0.5), 24) if width else 1
    offsets, weights = np.polynomial.legendre.leggauss(order)
    quadrature = grid.tensor(weights / 2 * (width or 1))
    points = [_points(profile, clipped, data.kind != "density") for profile in profiles]
    blocks, first = [], 0
    while first < len(points):
        sizes = np.maximum.accumulate([p.shape[1] for p in points[first : first + BLOCK_PROFILES]])
        count = max(1, int((sizes * order * np.arange(1, len(sizes) + 1) <= BLOCK_POINTS).sum()))
        padded = [np.pad(p, ((0, 0), (0, sizes[count - 1] - p.shape[1]))) for p in points[first : first + count]]
        x, y, base, censored = grid.tensor(np.stack(padded, axis=1))
        where = x[:1] if (x == x[0]).all() else x
        stencil = grid.stencil((where[..., None] + grid.tensor(offsets * width / 2)).flatten(1)[..., None])
        span = slice(first, first + count)
        blocks.append(Block(span, bool(width), x, y, base, base, censored > 0, stencil, quadrature, grid.size))
        first += count
    return blocks


def _points(profile: Profile, clipped: bool, counts: bool) -> np.ndarray:
    """The rows x, y, known precision and censoring of one profile."""
    x, y = profile.x, profile.values
    base = np.ones_like(y) if profile.sigma is None else profile.sigma**-2.0
    if len(x) <= MAX_POINTS or counts:
        return np.stack([x, y, base, clipped & (y == 0)])
    group = np.arange(len(x)) * MAX_POINTS // len(x)
    total = np.bincount(group, base)
    return np.stack([np.bincount(group, base * x) / total, np.bincount(group, base * y) / total, total, 0 * total])


def _sample_bins(data: Observations, count: int) -> tuple[float, float]:
    """The bins' width and first edge. Rounded samples get bins that each hold equally many possible values."""
    values = np.unique(np.concatenate([np.unique(profile.x) for profile in data.profiles]))
    step = float(np.diff(values).min()) if len(values) > 1 else 0.0
    possible = round(data.period / step) if step > data.period * 1e-5 else 0
    if possible >= 8:
        index = (values - values[0]) * possible / data.period
        divisors = [bins for bins in range(8, min(possible, 2 * count) + 1) if possible % bins == 0]
        if divisors and np.abs(index - index.round()).max() < 1e-3 and divisors[-1] >= min(possible, count // 2):
            bins = min(divisors, key=lambda bins: abs(math.log(bins / count)))
            return data.period / bins, values[0] - data.period / possible / 2
    return data.period / count, data.origin


def _binned(profile: Profile, period: float, start: float, width: float) -> Profile:
    count = round(period / width)
    index = np.floor((profile.x - start) / width).astype(int) % count
    return replace(profile, x=start + width * (np.arange(count) + 0.5), y=np.bincount(index, minlength=count) * 1.0)
