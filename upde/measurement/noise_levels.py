"""Estimate the noise level from residuals. The simplest description stands unless the residuals clearly reject it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.measurement.blocks import Block
from upde.measurement.noise import Gaussian

FLOOR = 5e-4
"""The least noise that is assumed, relative to a profile's RMS. It covers the grid's and the network's own error."""

GROWTHS = (0.3, 1, 3, 10, 30, 100, 1000)
"""The variances on offer beside a constant one are ∝ 1 + growth × (mean / its average)²."""

GROWTH_MARGIN, DISPERSION_MARGIN = 10.0, 3.0
"""The nats by which growing noise, or overdispersion, must win. The first is high as misfit at peaks imitates it."""

MEDIAN_SQUARED_SECOND_DIFFERENCE = 6 * 0.455
"""For unit noise: the variance of a second difference, times the median of χ² with one degree of freedom."""

DISPERSION_COUNTS = 50_000
"""More counts than this tell no more about one dispersion, and only cost memory."""


def _least_variance(block: Block) -> Tensor:
    return FLOOR**2 * (block.y.square() * block.given_precision).sum(-1) / block.present.sum(-1)


def first_guess(block: Block) -> Block:
    """The noise of densities from second differences, before any fit. A generous one makes the first fit easy."""
    if not isinstance(block.noise, Gaussian):
        return block
    usable = block.present[:, 2:] & (block.y[:, 1:-1] != 0)
    squares = torch.where(usable, block.y.diff(n=2).square(), torch.nan) * block.given_precision[:, 2:]
    variance = squares.nanmedian(-1).values.nan_to_num() / MEDIAN_SQUARED_SECOND_DIFFERENCE
    return block.with_precision(block.given_precision / variance.maximum(100 * _least_variance(block))[:, None])


def reestimate(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor, *, known: bool) -> list[Block]:
    """The blocks with the noise that fits the residuals. The fit `used` so many degrees of freedom of each profile.

    A `known` level of densities is raised to the floor, and nothing else.
    """
    if not isinstance(blocks[0].noise, Gaussian):
        return _with_dispersion(blocks, means, used)
    if known:
        return [b.with_precision(b.given_precision / _least_variance(b).clamp_min(1)[:, None]) for b in blocks]
    constant = _with_variance(blocks, means, used, 0)
    growing = min((_with_variance(blocks, means, used, g) for g in GROWTHS), key=lambda own: _surprise(own, means))
    return growing if _surprise(growing, means) < _surprise(constant, means) - GROWTH_MARGIN else constant


def _surprise(blocks: Sequence[Block], means: Sequence[Tensor]) -> float:
    """−log likelihood."""
    pairs = zip(blocks, means, strict=True)
    return sum(float(b.noise.score(b.y, mean).loss.sum() + b.noise.normaliser(b.y)) for b, mean in pairs)


def _with_variance(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor, growth: float) -> list[Block]:
    """The most likely variance of this growth: one for all profiles, unless Bartlett's test says that they differ."""
    shapes, squares, freedoms = [], [], []
    for block, mean in zip(blocks, means, strict=True):
        assert isinstance(block.noise, Gaussian)
        average = (mean * block.present).sum(-1, keepdim=True) / block.present.sum(-1, keepdim=True)
        shapes.append(block.given_precision / (1 + growth * (mean / average).square()))
        measured = block.present & ~block.noise.censored
        squares.append(((mean - block.y).square() * shapes[-1] * measured).sum(-1))
        # In the likelihood equation for σ, a censored point takes t × hazard(t) off the count.
        score = block.noise.score(block.y, mean)
        taken = torch.where(block.noise.censored, score.residual * score.weight * mean, 0).clamp_max(1).sum(-1)
        freedoms.append((measured.sum(-1) - taken - used[block.profiles]).clamp_min(0.5))
    square, freedom = torch.cat(squares), torch.cat(freedoms)
    floor = torch.cat([_least_variance(block) for block in blocks])
    own = (square / freedom).maximum(floor)
    pooled = (square.sum() / freedom.sum()).maximum(floor.min())
    variance = own if _variances_differ(own, pooled, freedom) else pooled.maximum(floor)
    return [b.with_precision(shape / variance[b.profiles, None]) for b, shape in zip(blocks, shapes, strict=True)]


def _variances_differ(own: Tensor, pooled: Tensor, freedom: Tensor) -> bool:
    """Bartlett's statistic against its χ² mean, with a margin of five deviations and of 10 for few profiles."""
    statistic, expected = float((freedom * (pooled / own).log()).sum()), len(freedom) - 1
    return statistic > expected + 5 * math.sqrt(2 * expected) + 10


def _with_dispersion(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor) -> list[Block]:
    """Variance = mean × (1 + excess × meanᵖ), with p = 0 or 1, by the negative binomial's likelihood."""
    y = torch.cat([block.y[block.present] for block in blocks])
    mean = torch.cat([own[block.present] for block, own in zip(blocks, means, strict=True)]).clamp_min(1e-12)
    some = slice(None, None, 1 + len(y) // DISPERSION_COUNTS)
    typical = float(mean.square().sum() / mean.sum())
    gain, excess, power = max(_best_excess(y[some], mean[some], typical, power) for power in (0, 1))
    if gain <= DISPERSION_MARGIN:
        return [block.with_precision(block.given_precision) for block in blocks]
    for_fitting = len(y) / max(len(y) - float(used.sum()), len(y) / 4)  # A fit's residuals understate the noise.
    dispersions = [for_fitting * (1 + excess * own**power) for own in means]
    return [b.with_precision(b.given_precision / own) for b, own in zip(blocks, dispersions, strict=True)]


def _best_excess(y: Tensor, mean: Tensor, typical: float, power: int) -> tuple[float, float, int]:
    """The nats gained over Poisson's law, the excess that gains them, and the power."""
    excesses = torch.logspace(-1.5, 5, 66, dtype=y.dtype, device=y.device) / typical**power
    factor = excesses[:, None] * mean**power
    size = mean / factor
    scores = ((y + size).lgamma() - size.lgamma() + y * factor.log() - (y + size) * factor.log1p()).sum(-1)
    poisson = (torch.xlogy(y, mean) - mean).sum()
    return float(scores.max() - poisson), float(excesses[scores.argmax()]), power
