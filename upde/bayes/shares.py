"""Bend the Gaussian draws of a scalar that is learned for each condition, where a condition says little about it.

Of two conditions, the data confine each one's share of the scalar, and not the share's logarithm. Near zero, a Laplace
approximation in the logarithm is so wide that it reaches values which the data plainly exclude. So, as in `valleys`,
each draw is replaced by the share that the data cannot tell from its tangent. Between similar levels, that changes next
to nothing. Each condition is paired with the best known one, so that one which says nothing spoils no other.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

DEEPEST, HALVINGS = 30.0, 30
"""The bisection looks this far below a draw's logarithm, and ends within 1e-7 of the root."""


@dataclass(frozen=True)
class Shares:
    """Gaussian `draws` (count, conditions) of the logarithms around `mode`.

    The data give them the precision `information`, with all else integrated out, and their prior has this `spread`.
    """

    mode: Tensor
    draws: Tensor
    information: Tensor
    spread: float

    @cached_property
    def bent(self) -> Tensor:
        """The logarithms that stand for the draws. The best known condition keeps its own."""
        covariance = torch.linalg.inv(self.information + torch.diag(torch.ones_like(self.mode)) / self.spread**2)
        variances = covariance.diagonal()
        change = self.draws - self.mode
        best_known = int(variances.argmin())
        ratio_variances = (variances + variances[best_known] - 2 * covariance[best_known]).clamp_min(1e-24)
        data_over_prior = (2 * self.spread**2 / ratio_variances - 1).clamp_min(0)
        share = (self.mode - self.mode[best_known]).sigmoid()
        ratio = change - change[:, best_known, None]
        of_condition, of_best_known = (
            _bent(tangent, data_over_prior) for tangent in ((1 - share) * ratio, -share * ratio)
        )
        return self.mode + change[:, best_known, None] + of_condition - of_best_known

    def compensation(self, growth: Tensor) -> tuple[Tensor, Tensor]:
        """For a kernel that each condition's share of the sum multiplies, and that grows in the draws by `growth`.

        The data fix that product under the clearest condition, so the kernel makes up for its share. Gaussian draws do
        so only to first order. Returns that part of the growth (count,), and the factor that does the same exactly.
        """
        change = self.draws - self.mode
        tangents = change - (change @ self.mode.softmax(-1))[:, None]
        clearest = (growth[:, None] + tangents).square().sum(0).argmin()
        tangent = tangents[:, clearest]
        actual = (self.bent.log_softmax(-1) - self.mode.log_softmax(-1))[:, clearest]
        extent = (-(growth @ tangent) / (tangent @ tangent)).nan_to_num().clamp(0, 1)
        return -extent * tangent, (-extent * actual).exp()


def _bent(tangent: Tensor, data_over_prior: Tensor) -> Tensor:
    """The change x of a share's logarithm that minimises `data_over_prior` (eˣ − 1 − tangent)² + (x − tangent)²."""
    low = tangent - DEEPEST
    high = tangent
    for _ in range(HALVINGS):
        x = (low + high) / 2
        rising = data_over_prior * (x.expm1() - tangent) * x.exp() + x - tangent > 0
        low, high = torch.where(rising, low, x), torch.where(rising, x, high)
    return high
