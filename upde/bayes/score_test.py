"""Rao's score test: would the data take up some further parameters, which the fit holds at zero? It needs no refit."""

from dataclasses import dataclass, replace

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from upde.bayes.gaussian import Information
from upde.bayes.marginals import marginalise


@dataclass(frozen=True)
class ScoreTest:
    """The `score` (k,) is the slope of the log-likelihood in the further parameters.

    The fit's own coefficients are integrated out, so what they can imitate does not count.
    If they are truly zero, it is Gaussian with mean 0 and this `covariance`. The `response` (coefficients, k) is the
    derivative of the fit's best coefficients by the further parameters.
    """

    score: Tensor
    covariance: Tensor
    response: Tensor

    @classmethod
    def of(cls, information: Information, factor: Tensor) -> "ScoreTest":
        """The `information` is on the fit's coefficients, and then on the further parameters.

        The coefficients' prior is `factor` @ (white noise).
        """
        further = len(information.vector) - len(factor)
        marginal, elimination = marginalise(information, pad(factor, (0, 0, 0, further)), slice(len(factor), None))
        return cls(marginal.vector, marginal.matrix, factor @ elimination.response())

    def restrict(self, parameters: slice) -> "ScoreTest":
        """The test of some of the parameters, while the others stay zero."""
        return ScoreTest(self.score[parameters], self.covariance[parameters, parameters], self.response[:, parameters])

    def inflate(self, ratio: float) -> "ScoreTest":
        """For scores that vary by so many times as much as the likelihood says."""
        return replace(self, covariance=ratio * self.covariance)

    def statistic(self, least_variance: float) -> tuple[float, int]:
        """The χ² and its degrees of freedom, along the axes on which the score has more than this variance."""
        variances, axes = torch.linalg.eigh(self.covariance)
        seen = variances > least_variance
        return float(((self.score @ axes[:, seen]).square() / variances[seen]).sum()), int(seen.sum())

    def p_value(self) -> float:
        """For parameters whose unit is a large change, such as one that alters a rate or a density by a factor of e.

        Along an axis with a variance below 1, the data could not show even such a change, so it is left out.
        """
        statistic, freedom = self.statistic(least_variance=1)
        return float(chdtrc(freedom, statistic)) if freedom else 1.0
