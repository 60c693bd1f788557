"""The noise that profiles show by themselves, without any model."""

import numpy as np
import torch

from upde.data import Observations
from upde.data.gridding import on_grid
from upde.grid import Grid

NOISE_LIMIT = 3e-5
"""Data are exact only if their noise, relative to their RMS, is below this…"""

MISFIT_LIMIT = 2e-4
"""…and the direct solution's relative residual is below this."""

SHARP_LIMIT = 2e-3
"""Up to this, what looks like noise may be a peak that the points barely resolve."""

BLUR_RATIO, BLUR_FLOOR = 10.0, 1e-6
"""Profiles look blurred if their misfit is this many times their spectrum's tail, and above this floor."""


def visible_noise(data: Observations) -> float:
    """The highest relative noise of any profile, estimated without the model. Infinite where it cannot be told."""
    shape = data.even_shape()
    declared_noisy = data.known_noise or data.describes_instrument or data.noise_model != "auto"
    if shape is None or shape[-1] < 16 or data.timed or declared_noisy:
        return np.inf
    y = np.stack([profile.values for profile in data.profiles])
    y = (y / np.sqrt(np.square(y).mean(1, keepdims=True))).reshape(len(y), -1, shape[-1])
    # Eighth differences ignore isolated jumps. Those of the logarithm, and the spectrum's tail, ignore sharp peaks.
    periodic = data.boundary == "periodic"
    extended, inner = (np.concatenate([y[..., -4:], y, y[..., :4]], axis=-1), y) if periodic else (y, y[..., 4:-4])
    logarithmic = inner * np.diff(np.log(np.abs(extended).clip(min=1e-300)), n=8)
    differences = np.abs([np.diff(extended, n=8), logarithmic]).reshape(2, len(y), -1)
    weights = np.abs([inner, inner]).reshape(differences.shape) + 1e-300
    typical = np.quantile(differences, 0.5, axis=2, weights=weights, method="inverted_cdf").min(0)
    typical /= 113.4 * 0.6745  # The median of an eighth difference of unit noise.
    amplitudes = np.abs(np.fft.rfft(y))[..., -max(4, shape[-1] // 16) :]
    return float(np.minimum(typical, np.sqrt(np.square(amplitudes).mean((1, 2)) / shape[-1])).max())


def look_blurred(data: Observations, grid: Grid, misfit: float) -> bool:
    """Whether periodic profiles on an even grid are too smooth for their `misfit` on this one.

    Noise, rounding and a coarse grid all leave a trace in the top quarter of the spectrum. Smoothing leaves none.
    """
    shape = data.even_shape() or grid.shape
    coarser = grid.like([min(pair) for pair in zip(shape, grid.shape, strict=True)])  # A finer grid adds no detail.
    states, tails = on_grid(data, coarser), []
    for axis in grid.axes:
        power = torch.fft.rfft(states, dim=axis).abs().square().movedim(axis, -1)
        tails.append((4 * power[..., 3 * power.shape[-1] // 4 :].sum() / power.sum()).sqrt())
    return misfit > max(BLUR_FLOOR, BLUR_RATIO * float(max(tails)))
