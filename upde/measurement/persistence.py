"""Snapshots of one experiment hold the same individuals, so their noise persists from one to the next.

Long waves persist longest, and births add to them. So the residuals' covariance in time is measured for each octave of
wave numbers, over all series. A fit that takes them for independent is still sound, but thinks that it knows more than
it does, by a factor that survey statisticians call the design effect.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.fft import dct

SLOWEST = 4
"""So many of the longest waves share one covariance, so that even a single series has a few samples of it."""


def score_variances(residuals: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance (p,) of the loss's slope along each direction: as the residuals show it, and under independence.

    The standardised residuals are (series, times, profiles, n), and their derivatives have one more axis of length p.
    """
    waves, slopes = dct(residuals, axis=3, norm="ortho"), dct(jacobian, axis=3, norm="ortho")
    measured = np.zeros(jacobian.shape[-1])
    for octave in _octaves(residuals.shape[3]):
        samples = np.moveaxis(waves[:, :, :, octave], 1, 0).reshape(residuals.shape[1], -1)
        covariance = samples @ samples.T / samples.shape[1]
        in_octave = slopes[:, :, :, octave]
        measured += np.einsum("sacnp,ab,sbcnp->p", in_octave, covariance, in_octave, optimize=True)
    return measured, np.square(jacobian).sum((0, 1, 2, 3))


def _octaves(count: int) -> Iterator[slice]:
    edges = [0, *(edge for power in range(count.bit_length()) if (edge := SLOWEST << power) < count), count]
    return (slice(*ends) for ends in pairwise(edges))
