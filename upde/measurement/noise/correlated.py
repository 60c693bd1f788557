"""Gaussian noise that is correlated along a profile, as after a filter, a resampling or a texture in the sample."""

import math
from dataclasses import dataclass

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

    Correlated zeros cannot be censored one by one. So where values were `clipped` at zero, their expectation is too.
    """

    correlation: Correlation
    whitening: Stencil
    clipped: bool

    @classmethod
    def of(cls, noise: GaussianNoise, correlation: Correlation, x: Tensor) -> "Correlated":
        """The same noise with this correlation between the positions x (profiles, n)."""
        clipped = noise.clipped if isinstance(noise, Correlated) else bool(noise.censored.any())
        whitening = correlation.whitening(x, noise.precision > 0)
        return cls(noise.precision, torch.zeros_like(noise.censored), noise.step, correlation, whitening, clipped)

    def least_variance(self, mean_square: Tensor) -> Tensor:
        return super().least_variance(mean_square).maximum(WHITE_FLOOR**2 * mean_square / self.correlation.nugget)

    def _expected(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """With its slope."""
        if not self.clipped:
            return mean, torch.ones_like(mean)
        root = self.precision.clamp_min(1e-100).sqrt()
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
