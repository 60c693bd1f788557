"""Estimate the noise's correlation without the model, by the evidence of smooth curves under it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from upde.measurement.channels import Channel
from upde.measurement.correlation import Correlation, log_determinant
from upde.measurement.noise.correlated import WHITE_FLOOR
from upde.measurement.operators import apply_stencil

PROFILES, POINTS = 12, 4096
"""The estimate uses at most so many. Its error is then below that of a band's other approximations."""

FAINT = 0.15
"""The correlation of neighbours that is tried first. A weaker one widens a band by under a sixth."""

LONGEST = 1 / 15
"""As a share of the domain. What varies more slowly cannot be told from the profile itself."""

NUGGETS = (1e-5, 0.9)
"""The independent share of the variance."""

LEVELS = tuple(np.geomspace(1e-2, 1e4, 121).tolist())
"""The variances on offer, as multiples of the present one. Curves can have absorbed most of a smooth noise."""

EVALUATIONS = 45
"""Of the evidence in one search. The next round goes on from its result."""


@dataclass(frozen=True)
class NoiseSample:
    """Some profiles at `x`, linearised: `target` = `jacobian` @ coefficients + noise of about unit variance.

    That variance is `known`, or free. Its independent part is at least `floor`.
    """

    x: Tensor
    present: Tensor
    target: Tensor
    jacobian: Tensor
    rows: slice
    floor: float
    known: bool

    @classmethod
    def of(cls, channel: Channel, level: Tensor, modes: Tensor, coefficients: Tensor, *, known: bool) -> "NoiseSample":
        """Around the levels that have these coefficients of the modes."""
        mean, derivative = channel.operator.linearize(level)
        score = channel.noise.pointwise(channel.y, mean)
        jacobian = derivative(modes.T[None], score.weight)
        target = (jacobian @ coefficients[..., None])[..., 0] - score.residual
        floor = WHITE_FLOOR**2 * float((channel.y.square() * channel.noise.precision)[channel.present].mean())
        rows = slice(None, None, math.ceil(len(channel.y) / min(PROFILES, max(1, POINTS // channel.y.shape[1]))))
        return cls(channel.x[rows, :, 0], channel.present[rows], target[rows], jacobian[rows], rows, floor, known)

    @property
    def spacing(self) -> float:
        """The usual distance between neighbours."""
        return float(self.x.diff()[self.present[:, 1:] & self.present[:, :-1]].median())

    @property
    def first_guess(self) -> Correlation:
        """Where the search begins: in the middle of what it may find."""
        return Correlation(2 * self.spacing, 1.5, 0.1)

    def may_be_correlated(self, widths: Tensor) -> bool:
        """Whether a faint correlation beats none, or the curves leave next to nothing, as if they held the noise."""
        faint = Correlation(-self.spacing / math.log(2 * FAINT), 1, 0.5)
        independent, variance = self.evidence(None, widths)
        return variance <= self.floor or self.evidence(faint, widths)[0] > independent

    def independent_points(self, correlation: Correlation) -> float:
        """How many samples of its slow part the noise shows here."""
        return int(self.present.sum()) / max(1, 2 * correlation.length / self.spacing)

    def evidence(self, correlation: Correlation | None, widths: Tensor) -> tuple[float, float]:
        """At the best variance, which is returned too. The coefficients' priors have these `widths`."""
        columns = torch.cat([self.jacobian * widths[self.rows, None], self.target[..., None]], dim=-1)
        determinant = 0.0
        least = self.floor / (1 if correlation is None else correlation.nugget)
        if correlation is not None:
            whitening = correlation.whitening(self.x, self.present)
            columns = apply_stencil(whitening, columns)
            determinant = float(log_determinant(whitening, self.present).sum())
        products = columns.mT @ columns
        curvatures, vectors = torch.linalg.eigh(products[:, :-1, :-1])
        curvatures = curvatures.clamp_min(0).flatten()
        pulls = (products[:, -1:, :-1] @ vectors).flatten()
        variances = columns.new_tensor([1.0] if self.known else LEVELS).clamp_min(least)
        misfit = products[:, -1, -1].sum() - (pulls.square() / (variances[:, None] + curvatures)).sum(-1)
        occam = (curvatures / variances[:, None]).log1p().sum(-1) + self.present.sum() * variances.log()
        evidence, best = (-(misfit / variances + occam + determinant) / 2).max(0)
        return float(evidence), float(variances[best])

    def best(self, start: Correlation, widths: Tensor, domain: float) -> Correlation:
        """The correlation of highest evidence near `start`, on a domain of this length."""
        from scipy.optimize import minimize  # It is slow to import.

        def correlation(point: np.ndarray) -> Correlation:
            return Correlation(math.exp(point[0]), float(point[1]), math.exp(point[2]))

        shortest = self.spacing / 4
        bounds = np.array([np.log([shortest, max(LONGEST * domain, 4 * shortest)]), (1, 2), np.log(NUGGETS)])
        first = np.clip([math.log(start.length), start.power, math.log(start.nugget)], *bounds.T)
        inwards = np.where(first < bounds.mean(1), 1, -1) * [0.4, 0.3, 1.5]
        found = minimize(
            lambda point: -self.evidence(correlation(point), widths)[0],
            first,
            method="Nelder-Mead",
            bounds=bounds,
            options={"initial_simplex": [first, *(first + np.diag(inwards))], "maxfev": EVALUATIONS},
        )
        return correlation(found.x)
