"""Estimate the noise level from residuals. The simplest description stands unless the residuals clearly reject it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from upde.measurement.blocks import Block
from upde.measurement.noise import LEAST_COUNT, Gaussian, Poisson

GROWTHS = (0.3, 1, 3, 10, 30, 100, 1000)
"""The variances on offer beside a constant one are ∝ 1 + growth × (mean / its average)²."""

ADDED_VARIANCES = (2.0, 5.0, 12.0, 30.0, 80.0)
"""Where a model can expect next to nobody, a few who stray there add one of these to a count's variance."""

EXCESS_DECADES = (-1, 0, 1, 2, 3, 4, 5)
"""A typical count's variance may exceed Poisson's by about 10 to these powers: from hardly to as pixel sums do."""

GROWTH_MARGIN, DISPERSION_MARGIN = 10.0, 3.0
"""The nats by which growing noise, or overdispersion, must win. The first is high as misfit at peaks imitates it."""

GENEROUS = 3e-3
"""The least first guess of the noise, as a share of a profile's high values. No single value can move those."""

MEDIAN_SQUARED_SECOND_DIFFERENCE = 6 * 0.455
"""For unit noise: the variance of a second difference, times the median of χ² with one degree of freedom."""

DISPERSION_COUNTS = 50_000
"""More counts than this tell no more about one dispersion, and only cost memory."""


def _least_variance(block: Block) -> Tensor:
    """In units of the variance that was given. It holds for the most precise point."""
    assert isinstance(block.noise, Gaussian)
    given = block.given_precision.sum(-1)
    mean_square = (block.y.square() * block.given_precision).sum(-1) / given
    return block.noise.least_variance(mean_square) * block.given_precision.amax(-1)


def first_guess(block: Block) -> Block:
    """The noise of densities from second differences, before any fit. A generous one makes the first fit easy."""
    if not isinstance(block.noise, Gaussian):
        return block
    usable = block.present[:, 2:] & (block.y[:, 1:-1] != 0) & ~block.noise.censored[:, 1:-1]
    squares = torch.where(usable, block.y.diff(n=2).square(), torch.nan) * block.given_precision[:, 2:]
    variance = squares.nanmedian(-1).values.nan_to_num() / MEDIAN_SQUARED_SECOND_DIFFERENCE
    typical = torch.where(block.present, block.y.square() * block.given_precision, torch.nan).nanquantile(0.9, dim=-1)
    least = (GENEROUS**2 * typical).maximum(block.noise.step**2 / 12 * block.given_precision.amax(-1))
    variance = variance.maximum(least)
    variance = torch.where(variance > 0, variance, variance.max())  # A profile of zeros shows no noise of its own.
    return block.with_precision(block.given_precision / variance.clamp_min(1e-200)[:, None])


def reestimate(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor, *, known: bool) -> list[Block]:
    """The blocks with the noise that fits the residuals. The fit `used` so many degrees of freedom of each profile.

    Infinitely many mean that it took the profile as given.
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
        relative = torch.where(average == 0, 0, mean / average)
        shapes.append(block.given_precision / (1 + growth * relative.square()))
        measured = block.present & ~block.noise.censored
        departure = block.noise.departure(block.y, mean) * shapes[-1].sqrt() * measured
        squares.append(block.noise.decorrelated(departure[..., None]).square().sum((-2, -1)))
        # In the likelihood equation for σ, a censored point takes t × hazard(t) off the count.
        score = block.noise.score(block.y, mean)
        taken = (score.residual * score.weight * (mean - block.y) * block.noise.censored).clamp_max(1).sum(-1)
        freedoms.append((measured.sum(-1) - taken - used[block.profiles]).clamp_min(0.5))
    square, freedom = torch.cat(squares), torch.cat(freedoms)
    telling = used.isfinite() & torch.cat([block.y.any(-1) for block in blocks])  # A profile of zeros shows no noise.
    if not telling.any():
        return list(blocks)
    floor = torch.cat([_least_variance(block) for block in blocks])
    pooled = (square[telling].sum() / freedom[telling].sum()).maximum(floor.min())
    own = torch.where(telling, square / freedom, pooled).maximum(floor)
    variance = own if _variances_differ(own[telling], pooled, freedom[telling]) else pooled.maximum(floor)
    return [b.with_precision(shape / variance[b.profiles, None]) for b, shape in zip(blocks, shapes, strict=True)]


def _variances_differ(own: Tensor, pooled: Tensor, freedom: Tensor) -> bool:
    """Bartlett's statistic against its χ² mean, with a margin of five deviations and of 10 for few profiles."""
    statistic, expected = float((freedom * (pooled / own).log()).sum()), len(freedom) - 1
    return statistic > expected + 5 * math.sqrt(2 * expected) + 10


class _Dispersion(NamedTuple):
    """Variance = mean × (1 + `excess` × mean^`power`) + `added`, which gains so many nats over Poisson's law."""

    gain: float
    excess: float
    power: int
    added: float


def _with_dispersion(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor) -> list[Block]:
    """By the negative binomial's likelihood."""
    telling = [block.present & used[block.profiles, None].isfinite() for block in blocks]
    y = torch.cat([block.y[kept] for block, kept in zip(blocks, telling, strict=True)])
    mean = torch.cat([own[kept] for own, kept in zip(means, telling, strict=True)]).clamp_min(1e-12)
    noises = [block.noise for block in blocks if isinstance(block.noise, Poisson)]
    some, stray = slice(None, None, 1 + len(y) // DISPERSION_COUNTS), noises[0].stray
    forms = [(0, 0.0), (1, 0.0), *((0, added) for added in ADDED_VARIANCES if stray > LEAST_COUNT)]
    typical = float(mean.square().sum() / mean.sum())
    best = max(_best_excess(y[some], mean[some] + stray, typical, *form) for form in forms)
    for_fitting = len(y) / max(len(y) - float(used[used.isfinite()].sum()), len(y) / 4)  # Residuals understate noise.
    if best.gain <= DISPERSION_MARGIN:
        best, for_fitting = _Dispersion(0, 0, 0, 0), 1
    dispersions = [for_fitting * (1 + best.excess * own.clamp_min(0) ** best.power) for own in means]
    return [
        replace(
            block, noise=replace(noise, precision=block.given_precision / own, floor=best.added / (1 + best.excess))
        )
        for block, noise, own in zip(blocks, noises, dispersions, strict=True)
    ]


def _best_excess(y: Tensor, mean: Tensor, typical: float, power: int, added: float) -> _Dispersion:
    """Among whole decades, and then among the tenths around the best."""

    def gains(decades: Tensor) -> Tensor:
        factor = 10 ** decades[:, None] * (mean / typical) ** power + added / (1 + mean)
        size = mean / factor
        scores = (y + size).lgamma() - size.lgamma() + y * factor.log() - (y + size) * factor.log1p()
        return scores.sum(-1) - (torch.xlogy(y, mean) - mean).sum()

    coarse = y.new_tensor(EXCESS_DECADES)
    fine = coarse[gains(coarse).argmax()] + torch.arange(-6, 7, dtype=y.dtype, device=y.device) / 10
    gain, best = gains(fine).max(0)
    return _Dispersion(float(gain), float(10 ** fine[best] / typical**power), power, added)
