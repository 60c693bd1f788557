"""What a fit leaves unexplained beyond the noise."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import dct

from upde.experiments.point import Point
from upde.experiments.profiles import ProfileExperiment

FLOOR = 2e-3
"""A misfit below this share of a profile's RMS is put down to the grid and the network."""

WINDOWS = (4, 8, 16, 32, 64)
"""The numbers of slowest components that are summed, since a streak may have any length."""

PLAIN = 3.0
"""A sum of squares counts as misfit only as far as it passes its mean by so many standard deviations."""


@dataclass(frozen=True)
class Misfit:
    """Each profile's residuals as cosine `waves`, slowest first, in units of the noise. One taken as given has none.

    `squares` (profiles, windows) sums so many of them as `sizes` says; the last window holds all. A profile's `signal`
    is the sum of squares of what the model explains: its departure from uniform, or a snapshot's from the first.
    Under a model that is right, the waves in each window have this `mean_square`.
    """

    waves: list[np.ndarray]
    sizes: np.ndarray
    squares: np.ndarray
    signal: np.ndarray
    mean_square: np.ndarray

    @classmethod
    def of(cls, point: Point) -> "Misfit":
        """That of all profiles at a solved point."""
        waves, signals = [], []
        for experiment, latent in point.select(ProfileExperiment):
            y = experiment.channel.y
            noise = experiment.channel.noise.at_least(experiment.channel.y, FLOOR)
            expected, baseline = experiment.expected(point.values, latent), experiment.baseline(point.values, latent)
            for residuals, given in zip(noise.standardise(y, expected), experiment.is_given.tolist(), strict=True):
                waves.append(np.zeros(0) if given else dct(residuals, norm="ortho"))
            explained = (expected - baseline) * noise.score(y, expected.maximum(baseline)).weight
            signals.append(noise.decorrelate(explained[..., None]).square().sum((-2, -1)))
        sizes = np.array([[min(window, len(wave)) for window in (*WINDOWS, len(wave))] for wave in waves])
        squares = np.array([np.cumsum(np.r_[0, wave] ** 2)[size] for wave, size in zip(waves, sizes, strict=True)])
        return cls(waves, sizes, squares, torch.cat(signals).cpu().numpy(), np.ones(sizes.shape))

    @property
    def excess(self) -> float:
        """The sum of squares beyond the noise's, in the window that shows the most."""
        return float(self._beyond(deviations=0, pooled=True))

    @property
    def plain_excess(self) -> float:
        """As much of that as cannot be chance."""
        return float(self._beyond(deviations=PLAIN, pooled=True))

    @property
    def explained_by_profile(self) -> np.ndarray:
        """The share of each profile's variation, in units of the noise, that is not plainly misfit.

        A profile that varies little is held to the average variation.
        """
        signal = self.signal.clip(min=max(self.signal.mean(), 1e-300))
        return signal / (signal + self._beyond(deviations=PLAIN, pooled=False))

    def _beyond(self, *, deviations: float, pooled: bool) -> np.ndarray:
        surplus = self.squares - self.sizes * self.mean_square
        variance = 2 * self.sizes * self.mean_square**2
        if pooled:
            surplus, variance = surplus.sum(0), variance.sum(0)
        return (surplus - deviations * np.sqrt(variance)).max(-1).clip(min=0)
