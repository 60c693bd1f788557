"""Does the model explain the data?"""

import numpy as np
from scipy.fft import dct
from scipy.special import chdtrc, fdtrc
from torch import Tensor

from upde.assessment.estimates import FitTest
from upde.data import Observations
from upde.inference.smoothing import Smoothed

LEVEL = 0.01
"""The share of right models that the test may reject."""

FLOOR = 2e-3
"""A misfit below this share of a profile's RMS is put down to the grid and the network."""

WINDOWS = (4, 8, 16, 32, 64)
"""The numbers of slowest components that are tested, since a streak may have any length."""

PLAINLY_LARGER = 1.3
"""From this ratio to the noise on, the message blames the residuals' size and not their streaks."""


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


def noisy_test(smoothed: Smoothed, level: Tensor, data: Observations) -> FitTest:
    """Test the residuals of the fitted levels against the noise that was estimated without the model.

    Their slow components reveal serial correlation, and all together their size. Each window is tested over all
    profiles and in each alone, with Bonferroni's correction. What the fit absorbed is ignored, so this errs towards
    accepting.
    """
    residuals = [own for b in smoothed.blocks for own in b.noise.standardised(b.y, b.mean(level[b.states]), FLOOR)]
    running = [np.cumsum(np.square(dct(own, norm="ortho"))) for own in residuals]
    sizes = np.array([[min(window, len(own)) for window in (*WINDOWS, len(own))] for own in running])
    squares = np.array([own[size - 1] for own, size in zip(running, sizes, strict=True)])
    freedom = _freedom_of_noise(smoothed, data)
    pooled = fdtrc(sizes.sum(0), freedom, squares.sum(0) / sizes.sum(0)).min()
    single = fdtrc(sizes, freedom, squares / sizes).min() * len(residuals)
    tests = len(np.unique(sizes.sum(0))) * (2 if len(residuals) > 1 else 1)
    p_value = float(min(1, tests * min(pooled, single)))
    if p_value >= LEVEL:
        return FitTest(p_value, False, "")
    worst = data.names[int((squares / sizes).max(1).argmax())]
    size = np.sqrt(squares[:, -1].sum() / sizes[:, -1].sum())
    how = f"are {size:.3g} times the noise" if size > PLAINLY_LARGER else "run in streaks that noise would not make"
    return FitTest(p_value, True, f"the residuals {how}, most of all in {worst!r} (p = {max(p_value, 1e-16):.1g}).")


def _freedom_of_noise(smoothed: Smoothed, data: Observations) -> float:
    """The degrees of freedom of the noise level's estimate. Those of a known level, or of counts, are endless."""
    if data.kind != "density" or data.known_noise:
        return 1e9
    return max(sum(int(block.present.sum()) for block in smoothed.blocks) - float(smoothed.freedom.sum()), 1)
