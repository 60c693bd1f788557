"""Gaussian noise that is correlated along a profile, as after a filter, a resampling or a texture in the sample.

Each residual is replaced by what some points before it do not predict (Vecchia's approximation). That makes the
residuals independent at a cost that is linear in the points, wherever those lie.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from upde.grid import Stencil
from upde.measurement.noise import Gaussian, Score
from upde.measurement.operators import gathered

NEIGHBOURS, REACH = 20, 1 / 6
"""So many earlier points predict each one. They are spread over this share of a profile, densest nearby."""

WHITE_FLOOR = 2e-3
"""The independent part is at least this share of a profile's RMS, or a fit would trust its finest details blindly."""


class Correlation(NamedTuple):
    """(1 − nugget) exp(−(distance / length)^power) between distinct points. The `power` is 1 if rough, 2 if smooth."""

    length: float
    power: float
    nugget: float

    def whitening(self, x: Tensor, present: Tensor) -> Stencil:
        """The map from residuals of unit variance at x (profiles, n) to independent ones. A point's own comes last."""
        if (x == x[0]).all() and (present == present[0]).all():
            x, present = x[:1], present[:1]
        in_order = (~present).byte().argsort(dim=-1, stable=True)
        ranks = (present.cumsum(-1) - 1)[..., None] - torch.tensor(_lags(x.shape[1]), device=x.device)
        index = in_order.gather(-1, ranks.clamp_min(0).flatten(1)).view_as(ranks)
        places, used = x.gather(-1, index.flatten(1)).view(ranks.shape), (ranks >= 0) & present[..., None]
        distances = (places[..., None] - places[..., None, :]).abs()
        matrix = (1 - self.nugget) * (-((distances / self.length) ** self.power)).exp()
        matrix = matrix * (used[..., None] & used[..., None, :])
        matrix.diagonal(dim1=-2, dim2=-1).fill_(1)
        last = torch.diag(torch.ones_like(places[0, 0]))[:, -1:]
        weight = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix).mT, last, upper=True)[..., 0]
        return Stencil(index, (weight * used).contiguous())


def _lags(points: int) -> np.ndarray:
    """Distinct, and falling to 0."""
    spread = np.geomspace(1, max(NEIGHBOURS, REACH * points), NEIGHBOURS).astype(int)
    return np.r_[0, np.maximum(spread, np.arange(NEIGHBOURS) + 1)][::-1].copy()


def log_determinant(whitening: Stencil, present: Tensor) -> Tensor:
    """That of each profile's correlation matrix."""
    return -2 * torch.where(present, whitening.weight[..., -1], 1).log().sum(-1)


@dataclass(frozen=True)
class Correlated(Gaussian):
    """`precision` is that of each point by itself.

    Correlated zeros cannot be censored one by one. So where values were `clipped` at zero, their expectation is too.
    """

    correlation: Correlation
    whitening: Stencil
    clipped: bool

    @classmethod
    def of(cls, noise: Gaussian, correlation: Correlation, x: Tensor) -> "Correlated":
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

    def decorrelated(self, columns: Tensor) -> Tensor:
        return gathered(self.whitening, columns)

    def pointwise(self, y: Tensor, mean: Tensor) -> Score:
        (expected, slope), root = self._expected(mean), self.precision.sqrt()
        residual = (expected - y) * root
        return Score(residual.square() / 2, residual, slope * root)

    def score(self, y: Tensor, mean: Tensor) -> Score:
        _, residual, weight = self.pointwise(y, mean)
        residual = self.decorrelated(residual[..., None])[..., 0]
        return Score(residual.square() / 2, residual, weight)

    def normaliser(self, y: Tensor) -> Tensor:
        return super().normaliser(y) + log_determinant(self.whitening, self.precision > 0).sum() / 2

    def _standardised(self, y: Tensor, mean: Tensor) -> Tensor:
        return self.score(y, mean).residual
