"""The noise that profiles show by themselves, without any model."""

import numpy as np

from upde.data import Observations

NOISE_LIMIT = 3e-5
"""Data are exact only if their noise, relative to their RMS, is below this…"""

MISFIT_LIMIT = 2e-4
"""…and the direct solution's relative residual is below this."""

SHARP_LIMIT = 2e-3
"""Up to this, what looks like noise may be a peak that the points barely resolve."""


def visible_noise(data: Observations) -> float:
    """The highest relative noise of any profile, estimated without the model. Infinite where it cannot be told."""
    shape = data.lattice_shape()
    declared_noisy = data.known_noise or data.instrument_keys or data.noise_model != "auto"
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
