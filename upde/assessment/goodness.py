"""Does the model explain the data?"""

import numpy as np
import torch
from scipy.fft import dct
from scipy.special import chdtrc, fdtrc
from torch import Tensor

from upde.assessment.estimates import FitTest
from upde.assessment.replicates import ENDLESS, allowances
from upde.data import Observations
from upde.inference.smoothing import Smoothed
from upde.losses.likelihood import Likelihood

LEVEL = 0.01
"""The share of right models that the test may reject."""

FLOOR = 2e-3
"""A misfit below this share of a profile's RMS is put down to the grid and the network."""

WINDOWS = (4, 8, 16, 32, 64)
"""The numbers of slowest components that are tested, since a streak may have any length."""

PLAINLY_LARGER = 1.3
"""From this ratio to the noise on, the message blames the residuals' size and not their streaks."""

ROUGHLY_RIGHT = 0.9
"""Where series begin as they were counted and even replicates differ, no equation is exact. One that explains this
share of the change is kept, as rough.
"""


def exact_test(misfit: float, count: int, solvable: bool) -> FitTest:
    """For data without noise: the relative residual `misfit` of `count` values, against the floor."""
    if not solvable:
        return FitTest(
            0.0, True, "the profiles show no noise, yet no functions make them steady states. Were they smoothed?"
        )
    p_value = float(chdtrc(count, count * (misfit / FLOOR) ** 2))
    advice = "Try a wider network, another family or more steps."
    reason = f"the residual is {misfit:.2%} of the data, which show no noise. {advice}"
    return FitTest(p_value, p_value < LEVEL, reason if p_value < LEVEL else "")


def noisy_test(likelihood: Likelihood, smoothed: Smoothed, level: Tensor, data: Observations) -> FitTest:
    """Test the residuals of the fitted levels against the noise that was estimated without the model.

    Their slow components reveal serial correlation, and all together their size. Each window is tested over all
    profiles and in each alone, with Bonferroni's correction. What the fit absorbed is ignored, so this errs towards
    accepting. Snapshots may vary as replicates do, and count for less where their noise persists.
    """
    residuals = [own for b in smoothed.blocks for own in b.noise.standardised(b.y, b.mean(level[b.states]), FLOOR)]
    tested = ~torch.cat([likelihood.given(block) for block in smoothed.blocks]).cpu().numpy()
    waves = [dct(own, norm="ortho")[: None if kept else 0] for own, kept in zip(residuals, tested, strict=True)]
    sizes = np.array([[min(window, len(own)) for window in (*WINDOWS, len(own))] for own in waves])
    squares = np.array([np.cumsum(np.r_[0, own] ** 2)[size] for own, size in zip(waves, sizes, strict=True)])
    allowed = allowances(likelihood.layout, data, smoothed, waves, sizes)
    sizes, squares, freedom = sizes[tested], squares[tested], _freedom_of_noise(smoothed, data)
    scaled = squares / allowed.mean_square[tested]
    snapshots = max((len(series.times) for series in likelihood.layout.series), default=1)
    independent = max(likelihood.weight, 1 / snapshots)
    p_value = _p_value(scaled, sizes, allowed.freedom.clip(max=freedom), independent=independent)
    if p_value >= LEVEL:
        strictly = _p_value(squares, sizes, freedom, independent=1.0)
        return FitTest(p_value, False, "" if strictly >= LEVEL else _tolerated(squares, sizes, likelihood.weight))

    worst = np.array(data.names)[tested][int((scaled / sizes).max(1).argmax())].item()
    size = np.sqrt(squares[:, -1].sum() / sizes[:, -1].sum())
    how = f"are {size:.3g} times the noise" if size > PLAINLY_LARGER else "run in streaks that noise would not make"
    reason = f"the residuals {how}, most of all in {worst!r} (p = {max(p_value, 1e-16):.1g})."
    none_is_exact = allowed.uneven and not likelihood.layout.first.learned
    if none_is_exact and (explained := _explained_change(smoothed, level)) >= ROUGHLY_RIGHT:
        widened = f"The bands are widened {likelihood.weight**-0.5:.2g}-fold for the misfit."
        return FitTest(p_value, False, f"it explains {explained:.0%} of how they change, but {reason} {widened}", True)
    return FitTest(p_value, True, reason + _advice(likelihood))


def _explained_change(smoothed: Smoothed, level: Tensor) -> float:
    """The share of the snapshots' squared departure from the first state, beyond their noise. Only series have one."""
    if any(block.series is None for block in smoothed.blocks):
        return 0.0
    missed, change = 0.0, 0.0
    for block in smoothed.blocks:
        later, fitted = block.present & block.is_later[:, None], block.mean(level[block.states])
        unchanged = block.mean(level[block.firsts].repeat_interleave(block.firsts.step, dim=0))
        noise = block.noise.score(block.y, fitted).weight ** -2
        missed += float(((block.y - fitted).square() - noise)[later].sum())
        change += float(((block.y - unchanged).square() - noise)[later].sum())
    return min(1 - missed / change, 0.99) if change > 0 else 0.0


def _advice(likelihood: Likelihood) -> str:
    layout = likelihood.layout
    may_help = layout.series and layout.first.learned and not layout.model.unit_mass and layout.model.positive
    return " If the snapshots hold the same individuals, try data.initial=first." if may_help else ""


def _p_value(squares: np.ndarray, sizes: np.ndarray, freedom: np.ndarray | float, *, independent: float) -> float:
    """For sums of `squares` (profiles, windows) of so many waves. Pooled, only a share of them is `independent`."""
    pooled = fdtrc(sizes.sum(0) * independent, freedom, squares.sum(0) / sizes.sum(0)).min()
    single = fdtrc(sizes, freedom, squares / sizes).min() * len(sizes)
    tests = len(np.unique(sizes.sum(0))) * (2 if len(sizes) > 1 else 1)
    return float(min(1, tests * min(pooled, single)))


def _tolerated(squares: np.ndarray, sizes: np.ndarray, weight: float) -> str:
    size = np.sqrt((squares.sum(0) / sizes.sum(0)).max())
    return (
        f"The residuals' long waves are {size:.2g} times what independent noise would make. That passes only as "
        f"replicates differ, or snapshots share individuals. It has widened the bands {weight**-0.5:.2g}-fold."
    )


def _freedom_of_noise(smoothed: Smoothed, data: Observations) -> float:
    """The degrees of freedom of the noise level's estimate. Those of a known level, or of counts, are endless."""
    if data.kind != "density" or data.known_noise:
        return ENDLESS
    return max(sum(int(block.present.sum()) for block in smoothed.blocks) - float(smoothed.freedom.sum()), 1)
