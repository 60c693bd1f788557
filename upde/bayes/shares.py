"""Bend the Gaussian draws of a scalar that is learned for each condition, where a condition says little about it.

Data confine each condition's share of the scalar, and not the share's logarithm. Near zero, a Laplace approximation in
the logarithm is so wide that it reaches values which the data plainly exclude. So, as in `valleys`, each draw is
replaced by the share that the data cannot tell from its tangent. Between similar levels, that changes next to nothing.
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
    def _to_shares(self) -> Tensor:
        """The derivatives of the shares' logarithms, in its columns."""
        return torch.diag(torch.ones_like(self.mode)) - self.mode.softmax(-1)[:, None]

    @cached_property
    def _tangent(self) -> Tensor:
        """The change of each share's logarithm, to first order."""
        return (self.draws - self.mode) @ self._to_shares

    @cached_property
    def _change(self) -> Tensor:
        """Once bent: for each, the x that minimises ½ by_data (eˣ − 1 − tangent)² + ½ by_prior (x − tangent)²."""
        precision = self.information + torch.diag(torch.ones_like(self.mode)) / self.spread**2
        by_prior = 1 / (self.spread**2 * self._to_shares.square().sum(0))
        by_data = 1 / (self._to_shares * torch.linalg.solve(precision, self._to_shares)).sum(0) - by_prior
        low, high = self._tangent - DEEPEST, self._tangent
        for _ in range(HALVINGS):
            x = (low + high) / 2
            rising = by_data * (x.expm1() - self._tangent) * x.exp() + by_prior * (x - self._tangent) > 0
            low, high = torch.where(rising, low, x), torch.where(rising, x, high)
        return (self.mode + high).log_softmax(-1) - self.mode.log_softmax(-1)

    @property
    def bent(self) -> Tensor:
        """The logarithms that stand for the draws. That of the levels' sum keeps to its tangent."""
        return self.draws - self._tangent + self._change

    def compensation(self, growth: Tensor) -> tuple[Tensor, Tensor]:
        """For a kernel that the shares multiply, whose size changes in the draws by the share `growth` (count,).

        The data fix that product under the clearest condition, so the kernel makes up for its share. Gaussian draws do
        so only to first order. Returns that part of the growth, and the factor that does the same exactly.
        """
        clearest = (growth[:, None] + self._tangent).square().sum(0).argmin()
        tangent = self._tangent[:, clearest]
        extent = (-(growth @ tangent) / (tangent @ tangent)).nan_to_num().clamp(0, 1)
        return -extent * tangent, (-extent * self._change[:, clearest]).exp()
