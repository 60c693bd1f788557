"""Does the model explain the data?"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.fft import dct
from scipy.special import chdtrc, fdtrc
from torch import Tensor
from torch.special import ndtr

from upde.assessment.result import FitTest
from upde.measurement.blocks import Block

LEVEL = 0.01
FLOOR = 2e-3
"""A misfit below this share of a profile's RMS is put down to the grid and the network."""

WINDOWS = (4, 8, 16, 32, 64)


def exact_test(misfit: float, count: int, solvable: bool) -> FitTest:
    """For data without noise: the relative residual `misfit` of `count` values, against the floor."""
    if not solvable:
        return FitTest(
            0.0, True, "the profiles show no noise, yet no functions make them steady states. Were they smoothed?"
        )
    p_value = float(chdtrc(count, count * (misfit / FLOOR) ** 2))
    reason = f"the residual is {misfit:.2%} of the data, which show no noise. Try a wider network or more steps."
    return FitTest(p_value, p_value < LEVEL, reason if p_value < LEVEL else "")


def noisy_test(blocks: Sequence[Block], level: Tensor, freedom: float, names: Sequence[str]) -> FitTest:
    """Test residuals against noise that was estimated without the model, with `freedom` degrees of freedom.

    Their slow components reveal serial correlation, and all together their size. Each window is tested over all
    profiles and in each alone, with Bonferroni's correction. What the fit absorbed is ignored, so this errs towards
    accepting.
    """
    residuals = [z for block in blocks for z in _standardised(block, block.mean(level[block.states]))]
    sums = [np.cumsum(np.square(dct(z, norm="ortho"))) for z in residuals]
    sizes = np.array([[min(window, len(own)) for window in (*WINDOWS, len(own))] for own in sums])
    squares = np.array([own[size - 1] for own, size in zip(sums, sizes, strict=True)])
    pooled = fdtrc(sizes.sum(0), freedom, squares.sum(0) / sizes.sum(0))
    single = fdtrc(sizes, freedom, squares / sizes)
    best = min(pooled.min(), single.min() * len(sums)) * (2 if len(sums) > 1 else 1)
    p_value = float(min(1, best * len(np.unique(sizes.sum(0)))))
    if p_value >= LEVEL:
        return FitTest(p_value, False, "")
    worst = names[int((squares / sizes).max(1).argmax())]
    size = np.sqrt(squares[:, -1].sum() / sizes[:, -1].sum())
    how = f"are {size:.3g} times the noise" if size > 1.3 else "run in streaks that noise would not make"
    return FitTest(p_value, True, f"the residuals {how}, most of all in {worst!r} (p = {max(p_value, 1e-16):.1g}).")


def _standardised(block: Block, mean: Tensor) -> list[np.ndarray]:
    """Each profile's residuals in order of position, with mean 0 and variance 1 if the model holds."""
    if block.counts:
        rows = zip(block.y, mean, block.precision, block.present, strict=True)
        return [_merged(*(v[keep].cpu().numpy() for v in (y, mu, precision))) for y, mu, precision, keep in rows]
    floor = FLOOR**2 * block.y.square().sum(-1, keepdim=True) / block.present.sum(-1, keepdim=True)
    root = block.precision.minimum(1 / floor).sqrt()
    _, residual, slope = block.with_precision(root**2).score(mean)
    t = (mean * root).clamp_max(8)
    density = torch.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5
    information = ndtr(t) - t * density + density**2 / ndtr(-t) if block.censored.any() else torch.ones_like(t)
    scores = residual * slope / root / information.sqrt()
    return [row[keep].cpu().numpy() for row, keep in zip(scores, block.present, strict=True)]


def _merged(y: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Join neighbouring bins until each expects about five independent counts, and stabilise the variance."""
    worth = mean * precision
    count = max(1, int(worth.sum() / 5))
    _, group = np.unique(((np.cumsum(worth) - worth / 2) / worth.sum() * count).astype(int), return_inverse=True)
    observed, expected, variance = (np.bincount(group, v) for v in (y, mean, mean / precision))
    unit = variance / expected.clip(min=1e-300)
    return 2 * (np.sqrt(observed / unit + 3 / 8) - np.sqrt(expected / unit + 1 / 8))
