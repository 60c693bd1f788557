"""The interface of a noise model: the distribution of the data `y` (profiles, n) around their means.

A new one needs only `score` and `normaliser`. The other methods have defaults, which suit noise that is added to the
mean, is independent from point to point, and has the variance 1 / `precision`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from upde.measurement.correlation import Correlation

FLOOR = 5e-4
"""The least noise that is assumed, relative to a profile's RMS. It covers the grid's and the network's own error."""

GENEROUS = 3e-3
"""The least first guess of the noise, as a share of a profile's high values. No single value can move those."""

MEDIAN_SQUARED_SECOND_DIFFERENCE = 6 * 0.455
"""For unit noise: the variance of a second difference, times the median of χ² with one degree of freedom."""

LOG_PRECISION_RANGE = 20.0
"""How far one refit may move the logarithm of the precision. That is a factor of 20,000 in the noise."""


class Readings(NamedTuple):
    """Some profiles' values `y`, and what was known of their noise beforehand.

    `given_precision` is 1/σ², or 1 if σ is unknown, and 0 where a shorter profile is padded. A `censored` value was
    cut off at zero, and a `saturated` one at the most that the camera records. Each profile's values were rounded to
    its `step`, or that is 0. The means `may_vanish` unless they are exponentials. A model of counts must then allow for
    a stray individual where none is expected.
    """

    y: Tensor
    given_precision: Tensor
    censored: Tensor
    saturated: Tensor
    step: Tensor
    may_vanish: bool


class Residuals(NamedTuple):
    """Some profiles' values `y` beside a fit's `mean`, with their present `noise`.

    `given_precision` is that of `Readings`, and 0 at outliers too. The fit has `used` so many degrees of freedom of
    each profile. That is infinite for a first snapshot, whose residuals say nothing about its noise.
    """

    noise: "NoiseModel"
    y: Tensor
    given_precision: Tensor
    mean: Tensor
    used: Tensor

    @property
    def present(self) -> Tensor:
        """Which entries are not padding."""
        return self.given_precision > 0

    @property
    def informative(self) -> Tensor:
        """Which profiles show their noise. A first snapshot does not, and nor does one of zeros."""
        return self.used.isfinite() & self.y.any(-1)

    @property
    def least_variance(self) -> Tensor:
        """The floor for each profile's most precise point, as a multiple of the variance that was given."""
        mean_square = (self.y.square() * self.given_precision).sum(-1) / self.given_precision.sum(-1)
        return self.noise.least_variance(mean_square) * self.given_precision.amax(-1)

    def surprise(self, noise: "NoiseModel") -> float:
        """−log likelihood under this noise."""
        return float(noise.score(self.y, self.mean).loss.sum() + noise.normaliser(self.y))


class Score(NamedTuple):
    """For each observation, its `loss`. Its slope in the mean is residual × weight, and its curvature weight².

    Where noise is correlated, the weighted changes of the means are still to be decorrelated.
    """

    loss: Tensor
    residual: Tensor
    weight: Tensor

    @property
    def deviance_residual(self) -> Tensor:
        """±√(2 loss), with the sign of the residual."""
        return self.residual.sign() * (2 * self.loss).clamp_min(0).sqrt()


@dataclass(frozen=True)
class NoiseModel(ABC):
    """The log-density is −(loss + `normaliser`). `precision` is zero where a shorter profile is padded."""

    precision: Tensor

    kinds: ClassVar[tuple[str, ...]] = ("density",)
    """The kinds of data that it describes."""

    additive: ClassVar[bool] = True
    """Whether its size can be estimated without the equation. That of counts follows from their mean instead."""

    may_be_correlated: ClassVar[bool] = False
    """Whether `Correlated` takes its place where the data ask for that."""

    @classmethod
    def of_readings(cls, readings: Readings) -> Self:
        """With the precision that was given."""
        return cls(readings.given_precision)

    @abstractmethod
    def score(self, y: Tensor, mean: Tensor) -> Score:
        """The part of −log density that depends on the mean."""

    @abstractmethod
    def normaliser(self, y: Tensor) -> Tensor:
        """The rest of −log density, summed. It matters only where noise levels or models are compared."""

    def pointwise(self, y: Tensor, mean: Tensor) -> Score:
        """The score that each observation would have by itself."""
        return self.score(y, mean)

    def decorrelate(self, columns: Tensor) -> Tensor:
        """Columns (..., profiles, n, k) in the coordinates in which the residuals are independent."""
        return columns

    def standardise(self, y: Tensor, mean: Tensor) -> list[np.ndarray]:
        """Each profile's residuals in order of position, with mean 0 and variance 1 if the model holds."""
        residuals = self.unit_residuals(y, mean)
        return [row[keep].cpu().numpy() for row, keep in zip(residuals, self.precision > 0, strict=True)]

    def unit_residuals(self, y: Tensor, mean: Tensor) -> Tensor:
        """The same as one padded array. Override this if the score's residuals do not have unit variance."""
        return self.score(y, mean).residual

    def convex_stand_in(self) -> "NoiseModel":
        """The noise for the very first fit, which starts far from the data. It must pull on points at any distance."""
        return self

    # The level of the noise

    def with_precision(self, precision: Tensor) -> Self:
        """The same model at another noise level."""
        return replace(self, precision=precision)

    def holding_weights(self, weights: Tensor) -> Self:
        """Told that each profile's precision holds one of these `weights` (profiles, 1), which is no part of the noise.

        That matters only to a model whose loss is not proportional to its precision.
        """
        return self

    def guess_level(self, y: Tensor) -> Self:
        """With the level that second differences show, before any fit. A generous one makes the first fit easy."""
        given = self.precision
        usable = (given[:, 2:] > 0) & (y[:, 1:-1] != 0) & self.uncensored()[:, 1:-1]
        squares = torch.where(usable, y.diff(n=2).square(), torch.nan) * given[:, 2:]
        variance = squares.nanmedian(-1).values.nan_to_num() / MEDIAN_SQUARED_SECOND_DIFFERENCE

        high_square = torch.where(given > 0, y.square() * given, torch.nan).nanquantile(0.9, dim=-1)
        variance = variance.maximum(GENEROUS**2 * high_square)
        variance = variance.maximum(self.rounding_steps().square() / 12 * given.amax(-1))
        variance = torch.where(variance > 0, variance, variance.max())  # A profile of zeros shows no noise of its own.
        return self.with_precision(given / variance.clamp_min(1e-200)[:, None])

    @classmethod
    def refit(cls, fits: Sequence[Residuals], *, known: bool) -> list["NoiseModel"]:
        """For each of the `fits`, the noise that explains all their residuals best. A `known` level stays.

        No level falls below the floor.
        """
        if not known:
            return cls._estimate(fits) if any(fit.informative.any() for fit in fits) else [fit.noise for fit in fits]
        floors = [fit.least_variance.clamp_min(1)[:, None] for fit in fits]
        return [fit.noise.with_precision(fit.given_precision / floor) for fit, floor in zip(fits, floors, strict=True)]

    @classmethod
    def _estimate(cls, fits: Sequence[Residuals]) -> list["NoiseModel"]:
        """The most likely variance that all profiles share, corrected for the degrees of freedom that the fit used."""
        from scipy.optimize import minimize_scalar  # It is slow to import.

        shapes = [fit.given_precision * fit.informative[:, None] for fit in fits]

        def surprise(log_precision: float) -> float:
            pairs = zip(fits, shapes, strict=True)
            return sum(fit.surprise(fit.noise.with_precision(np.exp(log_precision) * shape)) for fit, shape in pairs)

        before = float(torch.cat([(fit.noise.precision / fit.given_precision)[fit.present] for fit in fits]).median())
        bounds = np.log(before) - LOG_PRECISION_RANGE, np.log(before) + LOG_PRECISION_RANGE
        variance = np.exp(-minimize_scalar(surprise, bounds=bounds).x)

        points = sum(int(shape.count_nonzero()) for shape in shapes)
        used = sum(float(fit.used[fit.informative].sum()) for fit in fits)
        variance *= points / max(points - used, 1)
        variances = [fit.least_variance.clamp_min(variance)[:, None] for fit in fits]
        return [fit.noise.with_precision(fit.given_precision / v) for fit, v in zip(fits, variances, strict=True)]

    def least_variance(self, mean_square: Tensor) -> Tensor:
        """The floor for profiles whose values have this mean square."""
        return (FLOOR**2 * mean_square).maximum(self.rounding_steps().square() / 12)

    def at_least(self, y: Tensor, share: float) -> Self:
        """With a level of at least this share of each profile's RMS."""
        mean_square = y.square().sum(-1, keepdim=True) / (self.precision > 0).sum(-1, keepdim=True)
        return self.with_precision(self.precision.minimum(1 / (share**2 * mean_square)))

    @property
    def estimated(self) -> dict[str, Tensor | float]:
        """The fields that `refit` may change. A run stores them between its stages."""
        return {"precision": self.precision}

    # Outliers

    def outlier_limit(self, probability: float) -> float:
        """The standard deviations that noise exceeds, either way, with this probability. Infinite for no outliers."""
        return float(-ndtri(probability / 2))

    def without_points(self, outlying: Tensor) -> Self:
        """With no weight on these points."""
        return self.with_precision(self.precision * ~outlying)

    def uncensored(self) -> Tensor:
        """Which values are taken as measured, and not as mere limits."""
        return torch.ones_like(self.precision, dtype=torch.bool)

    # What is reported

    def typical_level(self) -> Tensor:
        """One number for each profile, from which `deviation` gives its noise back. Here, the standard deviation."""
        return self._mean_variance().sqrt()

    @staticmethod
    def deviation(level: float, mean: np.ndarray) -> np.ndarray:
        """The standard deviation of data with these means, at a `typical_level`."""
        return np.full_like(mean, level)

    def rounding_steps(self) -> Tensor:
        """The step to which each profile's values are taken as rounded, or 0."""
        return torch.zeros_like(self.precision[:, 0])

    def fitted_correlation(self) -> Correlation | None:
        """That between neighbouring points, if the model has one."""
        return None

    def _mean_variance(self) -> Tensor:
        return (self.precision > 0).sum(-1) / self.precision.sum(-1)
