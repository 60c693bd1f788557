"""Student's t: noise with heavy tails, under which a far point pulls on the fit less than a near one."""

import math
from dataclasses import dataclass

from scipy.special import stdtrit
from torch import Tensor

from upde.measurement.noise.base import NoiseModel, Score
from upde.measurement.noise.gaussian import GaussianNoise

FREEDOM = 4
"""The degrees of freedom ν. This is the usual choice for robust regression, and its variance is still finite."""

SCALE = math.sqrt((FREEDOM - 2) / FREEDOM)
"""The scale at which the variance is 1."""

INFORMATION = (FREEDOM + 1) / (FREEDOM + 3)
"""Fisher's information about the mean, at the scale 1."""


@dataclass(frozen=True)
class StudentT(NoiseModel):
    """The density is ∝ (1 + t²/ν)^(−(ν + 1)/2), where t is the residual in units of the scale."""

    def _scaled_residual(self, y: Tensor, mean: Tensor) -> Tensor:
        return (mean - y) * self.precision.sqrt() / SCALE

    def score(self, y: Tensor, mean: Tensor) -> Score:
        """The true curvature is negative in the tails. That of iteratively reweighted least squares stands for it.

        It is scaled to average Fisher's information, so that the bands have the right width.
        """
        t = self._scaled_residual(y, mean)
        loss = (FREEDOM + 1) / 2 * (t.square() / FREEDOM).log1p()
        trust = _trust(t)
        weight = (INFORMATION * trust).sqrt() * self.precision.sqrt() / SCALE
        return Score(loss, t * (trust / INFORMATION).sqrt(), weight)

    def normaliser(self, y: Tensor) -> Tensor:
        scale = SCALE / self.precision[self.precision > 0].sqrt()
        constant = math.lgamma(FREEDOM / 2) - math.lgamma((FREEDOM + 1) / 2) + math.log(FREEDOM * math.pi) / 2
        return (scale.log() + constant).sum()

    def unit_residuals(self, y: Tensor, mean: Tensor) -> Tensor:
        """These rise with the residual, but never pass √(ν + 1). So no single point can fail the fit test."""
        t = self._scaled_residual(y, mean)
        return t * _trust(t).sqrt()

    def convex_stand_in(self) -> GaussianNoise:
        """From a flat start, heavy tails would write off a peak or an edge as outliers."""
        none = ~self.uncensored()
        return GaussianNoise(self.precision, none, none, self.rounding_steps())

    def outlier_limit(self, probability: float) -> float:
        return float(-SCALE * stdtrit(FREEDOM, probability / 2))


def _trust(t: Tensor) -> Tensor:
    """The weight of a point in iteratively reweighted least squares. Its average is 1."""
    return (FREEDOM + 1) / (FREEDOM + t.square())
