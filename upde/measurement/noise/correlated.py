"""Gaussian noise that is correlated along a profile, as after a filter, a resampling or a texture in the sample."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtr

from upde.grid import Stencil
from upde.measurement.correlation import Correlation, log_determinant
from upde.measurement.noise.base import Score
from upde.measurement.noise.gaussian import GaussianNoise
from upde.measurement.operators import apply_stencil

WHITE_FLOOR = 2e-3
"""The independent part is at least this share of a profile's RMS, or a fit would trust its finest details blindly."""


@dataclass(frozen=True)
class Correlated(GaussianNoise):
    """`precision` is that of each point by itself.

    Correlated values cannot be censored one by one. So where they were `clipped` at zero, or at the camera's
    `ceiling`, their expectation is too.
    """

    correlation: Correlation
    whitening: Stencil
    clipped: bool
    ceiling: float | None

    @classmethod
    def of(cls, noise: GaussianNoise, correlation: Correlation, x: Tensor, y: Tensor) -> "Correlated":
        """The same noise with this correlation between the values y at the positions x (profiles, n)."""
        whitening = correlation.whitening(x, noise.precision > 0)
        if isinstance(noise, Correlated):
            return replace(noise, correlation=correlation, whitening=whitening)
        ceiling = float(y[noise.saturated].min()) if noise.saturated.any() else None
        none = torch.zeros_like(noise.censored)
        return cls(noise.precision, none, none, noise.step, correlation, whitening, bool(noise.censored.any()), ceiling)

    def least_variance(self, mean_square: Tensor) -> Tensor:
        return super().least_variance(mean_square).maximum(WHITE_FLOOR**2 * mean_square / self.correlation.nugget)

    def _expected(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The expectation of a value after it is clipped, and its slope in the mean."""
        expected, slope = self._positive_part(mean) if self.clipped else (mean, torch.ones_like(mean))
        if self.ceiling is None:
            return expected, slope
        lost, slope_of_lost = self._positive_part(mean - self.ceiling)
        return expected - lost, slope - slope_of_lost

    def _positive_part(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """E max(mean + noise, 0), and its slope in the mean."""
        root = (self.precision / self.weights).clamp_min(1e-100).sqrt()
        t = mean * root
        return mean * ndtr(t) + (-t.square() / 2).exp() / (math.sqrt(2 * math.pi) * root), ndtr(t)

    def departure(self, y: Tensor, mean: Tensor) -> Tensor:
        return self._expected(mean)[0] - y

    def decorrelate(self, columns: Tensor) -> Tensor:
        return apply_stencil(self.whitening, columns)

    def pointwise(self, y: Tensor, mean: Tensor) -> Score:
        (expected, slope) = self._expected(mean)
        root = self.precision.sqrt()
        residual = (expected - y) * root
        return Score(residual.square() / 2, residual, slope * root)

    def score(self, y: Tensor, mean: Tensor) -> Score:
        _, residual, weight = self.pointwise(y, mean)
        residual = self.decorrelate(residual[..., None])[..., 0]
        return Score(residual.square() / 2, residual, weight)

    def normaliser(self, y: Tensor) -> Tensor:
        return super().normaliser(y) + log_determinant(self.whitening, self.precision > 0).sum() / 2

    def unit_residuals(self, y: Tensor, mean: Tensor) -> Tensor:
        return self.score(y, mean).residual

    def fitted_correlation(self) -> Correlation:
        return self.correlation
