"""Noise models: the distribution of the data `y` (profiles, n) around their means."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtr

LEAST_COUNT = 1e-300
"""Keeps the logarithm of an expected count finite."""

FLOOR = 5e-4
"""The least noise that is assumed, relative to a profile's RMS. It covers the grid's and the network's own error."""

COUNTS_PER_GROUP = 5
"""The usual rule for a χ² test: bins are joined until each expects this many counts."""


class Score(NamedTuple):
    """For each observation, its `loss`. Its slope in the mean is residual × weight, and its curvature weight².

    Where noise is correlated, the weighted changes of the means are still to be `decorrelated`.
    """

    loss: Tensor
    residual: Tensor
    weight: Tensor


@dataclass(frozen=True)
class NoiseModel(ABC):
    """The log-density is −(loss + `normaliser`). `precision` is zero where a shorter profile is padded."""

    precision: Tensor

    @property
    def estimated(self) -> dict[str, Tensor | float]:
        """The fields that a fit may change."""
        return {"precision": self.precision}

    def with_precision(self, precision: Tensor) -> Self:
        """The same model at another noise level."""
        return replace(self, precision=precision)

    @abstractmethod
    def score(self, y: Tensor, mean: Tensor) -> Score:
        """The part of −log density that depends on the mean."""

    def pointwise(self, y: Tensor, mean: Tensor) -> Score:
        """The score that each observation would have by itself."""
        return self.score(y, mean)

    def decorrelated(self, columns: Tensor) -> Tensor:
        """Columns (..., profiles, n, k) in the coordinates in which the residuals are independent."""
        return columns

    @abstractmethod
    def normaliser(self, y: Tensor) -> Tensor:
        """The rest of −log density, summed. It matters only where noise levels or models are compared."""

    def at_least(self, y: Tensor, share: float) -> Self:
        """Noise that is measured is taken as at least this share of a profile's RMS."""
        return self

    @abstractmethod
    def standardised(self, y: Tensor, mean: Tensor) -> list[np.ndarray]:
        """Each profile's residuals in order of position, with mean 0 and variance 1 if the model holds."""

    @abstractmethod
    def typical_level(self) -> Tensor:
        """One number for each profile, from which `deviation` gives its noise back."""

    @staticmethod
    @abstractmethod
    def deviation(level: float, mean: np.ndarray) -> np.ndarray:
        """The standard deviation of data with these means, at a `typical_level`."""

    def _variance(self) -> Tensor:
        return (self.precision > 0).sum(-1) / self.precision.sum(-1)


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """Independent noise with the precision 1/σ². A `censored` value stands for any up to itself.

    Each profile's values were rounded to its `step`, or that is 0.
    """

    censored: Tensor
    step: Tensor

    def least_variance(self, mean_square: Tensor) -> Tensor:
        """For profiles whose values have this mean square."""
        return (FLOOR**2 * mean_square).maximum(self.step**2 / 12)

    def departure(self, y: Tensor, mean: Tensor) -> Tensor:
        """What was expected of each value, less that value."""
        return mean - y

    def score(self, y: Tensor, mean: Tensor) -> Score:
        root = self.precision.sqrt()
        residual = (mean - y) * root
        plain = Score(residual.square() / 2, residual, root.expand_as(residual))
        if not self.censored.any():
            return plain
        # −log Φ(−t) has the slope hazard(t). Beyond these limits it is 0, or t²/2, to rounding.
        t = residual.clamp(-8, 1e4)
        hazard = math.sqrt(2 / math.pi) / erfcx(t / math.sqrt(2))
        bend = (hazard * (hazard - t)).clamp(0.5, 1).sqrt()  # A curvature near 0 would invite huge steps.
        tail = Score(torch.where(t < 1e4, -log_ndtr(-t), plain.loss), hazard / bend, bend * root)
        return Score(*(torch.where(self.censored, *pair) for pair in zip(tail, plain, strict=True)))

    def normaliser(self, y: Tensor) -> Tensor:
        measured = (self.precision > 0) & ~self.censored
        return (2 * math.pi / self.precision[measured]).log().sum() / 2

    def at_least(self, y: Tensor, share: float) -> Self:
        mean_square = y.square().sum(-1, keepdim=True) / (self.precision > 0).sum(-1, keepdim=True)
        return self.with_precision(self.precision.minimum(1 / (share**2 * mean_square)))

    def standardised(self, y: Tensor, mean: Tensor) -> list[np.ndarray]:
        residuals = self._standardised(y, mean)
        return [row[keep].cpu().numpy() for row, keep in zip(residuals, self.precision > 0, strict=True)]

    def _standardised(self, y: Tensor, mean: Tensor) -> Tensor:
        score, root = self.score(y, mean), self.precision.sqrt()
        residuals = score.residual * score.weight / root
        return residuals / _information_after_censoring(mean * root).sqrt() if self.censored.any() else residuals

    def typical_level(self) -> Tensor:
        """The standard deviation."""
        return self._variance().sqrt()

    @staticmethod
    def deviation(level: float, mean: np.ndarray) -> np.ndarray:
        return np.full_like(mean, level)


def _information_after_censoring(t: Tensor) -> Tensor:
    """The share of Fisher information that censoring at zero leaves, where the mean is t standard deviations."""
    t = t.clamp_max(8)
    density = torch.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
    return ndtr(t) - t * density + density**2 / ndtr(-t)


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """Counts with the variance mean / precision: y × precision is taken as a Poisson count (quasi-likelihood).

    So many `stray` individuals are added to every expected count. A `floor` adds the variance of so many more.
    """

    stray: float = LEAST_COUNT
    floor: float = 0.0

    @property
    def estimated(self) -> dict[str, Tensor | float]:
        return super().estimated | {"floor": self.floor}

    def score(self, y: Tensor, mean: Tensor) -> Score:
        y, mean = y + self.floor, mean.clamp_min(0) + (self.stray + self.floor)
        deviance = mean - y + torch.xlogy(y, y) - y * mean.log()
        weight = (self.precision / mean).sqrt()
        return Score(deviance * self.precision, (mean - y) * weight, weight)

    def normaliser(self, y: Tensor) -> Tensor:
        precision = self.precision[self.precision > 0]
        count = (y[self.precision > 0] + self.floor) * precision
        return ((count + 1).lgamma() + count - torch.xlogy(count, count) - precision.log()).sum()

    def standardised(self, y: Tensor, mean: Tensor) -> list[np.ndarray]:
        profiles = zip(
            *(
                array.cpu().numpy()
                for array in (y + self.floor, mean.clamp_min(0) + self.stray + self.floor, self.precision)
            ),
            strict=True,
        )
        return [_grouped(own[kept > 0], expected[kept > 0], kept[kept > 0]) for own, expected, kept in profiles]

    def typical_level(self) -> Tensor:
        """The variance over the mean."""
        return self._variance()

    @staticmethod
    def deviation(level: float, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(level * mean.clip(min=0.25))  # So one stray count in an empty bin is two deviations.


def _grouped(y: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Join neighbouring bins until each expects enough independent counts, and take Anscombe's residuals."""
    worth = mean * precision
    groups = max(1, int(worth.sum() / COUNTS_PER_GROUP))
    middle = (np.cumsum(worth) - worth / 2) / worth.sum()
    group = np.unique((middle * groups).astype(int), return_inverse=True)[1]
    observed, expected, variance = (np.bincount(group, own) for own in (y, mean, mean / precision))
    dispersion = variance / expected.clip(min=1e-300)
    return 2 * (np.sqrt(observed / dispersion + 3 / 8) - np.sqrt(expected / dispersion + 1 / 8))
