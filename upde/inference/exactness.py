"""Put observed profiles on the grid, and tell whether they show any noise."""

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations, Profile
from upde.grid import Grid, Torus

NOISE_LIMIT = 3e-5
"""Data are exact only if their noise, relative to their RMS, is below this…"""

MISFIT_LIMIT = 2e-4
"""…and the direct solution's relative residual is below this."""


def visible_noise(data: Observations) -> float:
    """The highest relative noise of any profile, estimated without the model. Infinite where it cannot be told."""
    if data.even_points() is None or data.profiles[0].sigma is not None:
        return np.inf
    y = np.stack([profile.values for profile in data.profiles])
    if y.shape[1] < 16:
        return np.inf
    y = y / np.sqrt(np.square(y).mean(1, keepdims=True))
    # Eighth differences ignore isolated jumps. Those of the logarithm, and the spectrum's tail, ignore sharp peaks.
    wrapped = np.concatenate([y[:, -4:], y, y[:, :4]], axis=1)
    plain, logarithmic = np.abs(np.diff(wrapped, n=8)), np.abs(y * np.diff(np.log(wrapped.clip(min=1e-300)), n=8))
    typical = np.quantile([plain, logarithmic], 0.5, axis=2, weights=np.abs([y, y]), method="inverted_cdf").min(0)
    typical /= 113.4 * 0.6745  # The median of an eighth difference of unit noise.
    amplitudes = np.abs(np.fft.rfft(y))
    tail = np.sqrt(np.square(amplitudes[:, -max(4, y.shape[1] // 16) :]).mean(1) / y.shape[1])
    return float(np.minimum(typical, tail).max())


def on_grid(data: Observations, grid: Grid) -> Tensor:
    """The profiles (count, points) at the grid's nodes, as amounts per unit length."""
    count = data.even_points()
    if count is None or count < 8:
        x = grid.x.cpu().numpy()
        return grid.tensor(np.stack([_spline(profile, data.period, x) for profile in data.profiles])) / (
            data.bin_width or 1
        )
    y = grid.tensor(np.stack([profile.values for profile in data.profiles]))
    if count == grid.size:
        return y
    if count > grid.size:
        return Torus(count, data.period, origin=data.origin, device=grid.device).resample(y, grid)
    modes = torch.fft.rfft(y, norm="forward")
    modes[:, -1] *= 1 if count % 2 else 0.5
    return torch.fft.irfft(modes, grid.size, norm="forward")


def _spline(profile: Profile, period: float, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    nodes, values = np.r_[profile.x, profile.x[0] + period], np.r_[profile.values, profile.values[0]]
    return CubicSpline(nodes, values, bc_type="periodic")(x)
