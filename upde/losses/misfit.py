"""What a fit leaves unexplained beyond the noise, and the weight under which the bands allow for a little of that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from upde.losses.likelihood import Likelihood
from upde.measurement.channels import Channel

FLOOR = 2e-3
"""A misfit below this share of a profile's RMS is put down to the grid and the network."""

WINDOWS = (4, 8, 16, 32, 64)
"""The numbers of slowest components that are summed, since a streak may have any length."""

PLAIN = 3.0
"""A sum of squares counts as misfit only as far as it passes its mean by so many standard deviations."""

WITHIN_BAND = 3.84
"""The χ² of the largest bias that every pointwise 95% band holds."""

TINY, TINY_IN_ONE = 0.015, 0.03
"""As shares of the signal, in all profiles and in the worst. No instrument is linear and even to better than that."""


@dataclass(frozen=True)
class Misfit:
    """Each profile's residuals as cosine `waves`, slowest first, in units of the noise. One taken as given has none.

    `squares` (profiles, windows) sums so many of them as `sizes` says; the last window holds all. A profile's `signal`
    is the sum of squares of what the model explains: its departure from uniform, or a snapshot's from the first.
    """

    waves: list[np.ndarray]
    sizes: np.ndarray
    squares: np.ndarray
    signal: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, values: Tensor) -> "Misfit":
        """Where the anchor is the fit, with the values (1, n)."""
        channels = [replace(b, noise=b.noise.at_least(b.y, FLOOR)) for b in likelihood.seen(values[0])]
        means = [channel.mean(likelihood.anchor[channel.states]) for channel in channels]
        residuals = [
            of_profile
            for b, mean in zip(channels, means, strict=True)
            for of_profile in b.noise.standardised(b.y, mean)
        ]
        given = torch.cat([likelihood.given(channel) for channel in channels]).tolist()
        waves = [
            dct(of_profile, norm="ortho")[: 0 if skip else None]
            for of_profile, skip in zip(residuals, given, strict=True)
        ]
        sizes = np.array([[min(window, len(wave)) for window in (*WINDOWS, len(wave))] for wave in waves])
        squares = np.array([np.cumsum(np.r_[0, wave] ** 2)[size] for wave, size in zip(waves, sizes, strict=True)])
        return cls(waves, sizes, squares, _signals(channels, means, likelihood.anchor))

    @property
    def excess(self) -> float:
        """The sum of squares beyond the noise's, in the window that shows the most."""
        return float(_beyond(self.squares.sum(0), self.sizes.sum(0), deviations=0))

    @property
    def plain_excess(self) -> float:
        """As much of that as cannot be chance."""
        return float(_beyond(self.squares.sum(0), self.sizes.sum(0), deviations=PLAIN))

    @property
    def share(self) -> float:
        """The misfit's RMS over the signal's."""
        return math.sqrt(self.excess / max(self.signal.sum(), 1e-300))

    def is_tiny(self, margin: float = 1.0) -> bool:
        """Within that multiple of the limits."""
        worst = _beyond(self.squares, self.sizes, deviations=PLAIN).max()
        return self.share < margin * TINY and worst < (margin * TINY_IN_ONE) ** 2 * self.signal.mean()


def _beyond(squares: np.ndarray, sizes: np.ndarray, *, deviations: float) -> np.ndarray:
    return (squares - sizes - deviations * np.sqrt(2 * sizes)).max(-1).clip(min=0)


def _signals(channels: Sequence[Channel], means: Sequence[Tensor], level: Tensor) -> np.ndarray:
    signals = []
    for channel, mean in zip(channels, means, strict=True):
        if channel.series is None:
            base = (mean * channel.present).sum(-1, keepdim=True) / channel.present.sum(-1, keepdim=True)
        else:
            base = channel.mean(level[channel.firsts].repeat_interleave(channel.firsts.step, dim=0))
        weight = channel.noise.score(channel.y, mean.maximum(base)).weight
        signals.append(channel.noise.decorrelated(((mean - base) * weight)[..., None]).square().sum((-2, -1)))
    return torch.cat(signals).cpu().numpy()


def allowing_for_misfit(likelihood: Likelihood, values: Tensor) -> Likelihood:
    """With a weight under which a tiny misfit widens the bands, at a fit with the values (1, n).

    What is wrong is smooth, like the model's own changes, so the fit may have absorbed as much as it has left over.
    The bands then hold a bias of that size, in whichever direction it lies.
    """
    misfit = Misfit.of(likelihood.weighted(1.0), values)
    if not misfit.is_tiny(margin=2):  # The fit test judges by another estimate of the noise.
        return likelihood
    return likelihood.weighted(min(likelihood.weight, 1 / (1 + misfit.plain_excess / WITHIN_BAND)))
