"""Estimate the noise from the residuals of a fit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.measurement.blocks import Block

FLOOR = 5e-4
"""The least noise that is assumed, relative to a profile's RMS. It covers the grid's and the network's own error."""


def _floor(block: Block) -> Tensor:
    return FLOOR**2 * (block.y.square() * block.base).sum(-1) / block.present.sum(-1)


def first_guess(block: Block) -> Block:
    """The noise from second differences, before there is any fit."""
    if block.counts:
        return block
    squares = torch.where(block.present[:, 2:] & (block.y[:, 1:-1] != 0), block.y.diff(n=2).square(), torch.nan)
    variance = (squares * block.base[:, 2:]).nanmedian(-1).values.nan_to_num() / (6 * 0.455)
    return block.with_precision(block.base / variance.maximum(100 * _floor(block))[:, None])


def reestimate(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor, *, known: bool = False) -> list[Block]:
    """The blocks with the noise that fits the residuals. The fit `used` so many degrees of freedom of each profile.

    Simple descriptions come first. The noise differs between profiles, or grows with the signal, or counts are
    overdispersed, only where the residuals clearly say so. A `known` level is raised to the floor, and nothing else.
    """
    if blocks[0].counts:
        return _dispersion(blocks, means, used)
    if known:
        return [block.with_precision(block.base / _floor(block).clamp_min(1)[:, None]) for block in blocks]
    sizes = torch.cat([block.present.sum(-1) for block in blocks])
    options = [_gaussian(blocks, means, used / sizes, growth) for growth in (0, 0.3, 1, 3, 10, 30, 100, 1000)]
    best = min(options, key=lambda option: option[0])
    return (best if best[0] < options[0][0] - 10 else options[0])[1]


def _gaussian(
    blocks: Sequence[Block], means: Sequence[Tensor], share: Tensor, growth: float
) -> tuple[float, list[Block]]:
    """−log likelihood and the blocks, for the best variance ∝ 1 + growth × (mean / its average)²."""
    shapes, squares, freedom = [], [], []
    for block, mean in zip(blocks, means, strict=True):
        average = (mean * block.present).sum(-1, keepdim=True) / block.present.sum(-1, keepdim=True)
        shapes.append(block.base / (1 + growth * (mean / average).square()))
        _, residual, slope = block.score(mean)
        # The likelihood equation for σ: a censored point takes t × hazard(t) off the count.
        taken = torch.where(block.censored, residual * slope * mean, 0).clamp_max(1).sum(-1)
        plain = block.present & ~block.censored
        squares.append(((mean - block.y).square() * shapes[-1] * plain).sum(-1))
        freedom.append((plain.sum(-1) - taken - share[block.profiles] * block.present.sum(-1)).clamp_min(0.5))
    total, count = torch.cat(squares), torch.cat(freedom)
    floor = torch.cat([_floor(block) for block in blocks])
    own, pooled = (total / count).maximum(floor), (total.sum() / count.sum()).maximum(floor.min())
    bartlett, spare = float((count * (pooled / own).log()).sum()), len(count) - 1
    variance = own if bartlett > spare + 5 * math.sqrt(2 * spare) + 10 else pooled.maximum(floor)
    fitted = [b.with_precision(shape / variance[b.profiles, None]) for b, shape in zip(blocks, shapes, strict=True)]
    loss = sum(
        float(b.score(mean)[0].sum() - b.precision[b.present & ~b.censored].log().sum() / 2)
        for b, mean in zip(fitted, means, strict=True)
    )
    return loss, fitted


def _dispersion(blocks: Sequence[Block], means: Sequence[Tensor], used: Tensor) -> list[Block]:
    """Variance = mean × (1 + excess × meanᵖ), with p = 0 or 1, by the negative binomial's likelihood."""
    y = torch.cat([block.y[block.present] for block in blocks])
    mean = torch.cat([m[block.present] for block, m in zip(blocks, means, strict=True)]).clamp_min(1e-12)
    thin = slice(None, None, 1 + len(y) // 50_000)
    inflation = len(y) / max(len(y) - float(used.sum()), len(y) / 4)
    y, mean, typical = y[thin], mean[thin], float(mean.square().sum() / mean.sum())
    best, choice = float((torch.xlogy(y, mean) - mean).sum()) + 3, (0.0, 0)
    for power in (0, 1):
        excess = torch.logspace(-1.5, 5, 66, dtype=y.dtype, device=y.device)[:, None] / typical**power
        factor = excess * mean**power
        size = mean / factor
        scores = ((y + size).lgamma() - size.lgamma() + y * factor.log() - (y + size) * factor.log1p()).sum(-1)
        if scores.max() > best:
            best, choice = float(scores.max()), (float(excess[scores.argmax()]), power)
    if choice[0] == 0:
        return [block.with_precision(block.base) for block in blocks]
    return [
        block.with_precision(block.base / (inflation * (1 + choice[0] * m ** choice[1])))
        for block, m in zip(blocks, means, strict=True)
    ]
