"""Eliminate some variables of a quadratic, by the Schur complement of its matrix.

The quadratic has *inner* variables z (..., m), which are eliminated, and *outer* ones c (..., p), which stay. Its terms
that hold z are

    q(z, c) = ½ zᵀ A z + zᵀ (g + B c).

They are least at z = −A⁻¹ (g + B c), where they come to −½ |L⁻¹ g + L⁻¹ B c|², with A = L Lᵀ. Integrating exp(−q)
over z leaves the same function of c, so this both minimises a sum of squares and marginalises a Gaussian.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor
from torch.linalg import solve_triangular


class Reduction(NamedTuple):
    """What eliminating z takes off the value (...), the gradient (..., p) and the matrix (..., p, p) at c = 0."""

    loss: Tensor
    gradient: Tensor
    matrix: Tensor


@dataclass(frozen=True)
class Elimination:
    """The Cholesky factor L is `lower`. The `pull` (..., m, 1) is L⁻¹ g, and the `coupling` (..., m, p) is L⁻¹ B."""

    lower: Tensor
    pull: Tensor
    coupling: Tensor

    @classmethod
    def of(cls, lower: Tensor, gradient: Tensor, mixed: Tensor) -> "Elimination":
        """From L, the `gradient` g and the `mixed` second derivatives B."""
        pull = solve_triangular(lower, gradient[..., None], upper=False)
        return cls(lower, pull, solve_triangular(lower, mixed, upper=False))

    def with_gradient(self, gradient: Tensor) -> "Elimination":
        """The same matrices with another g."""
        return replace(self, pull=solve_triangular(self.lower, gradient[..., None], upper=False))

    @property
    def gain(self) -> Tensor:
        """How far the best z lowers the quadratic, while c stays 0."""
        return self.pull.square().sum((-2, -1)) / 2

    def reduction(self) -> Reduction:
        """For each member of the batch."""
        return _reduction(self.pull, self.coupling)

    def total_reduction(self) -> Reduction:
        """The sum over a batch whose members share c. No matrix is formed for each member."""
        return _reduction(self.pull.flatten(0, -2), self.coupling.flatten(0, -2))

    def total_gradient_reduction(self) -> Tensor:
        """The gradient of `total_reduction` alone, which is far cheaper than its matrix."""
        return self.pull.flatten() @ self.coupling.flatten(0, -2)

    def best_inner(self, outer: Tensor) -> Tensor:
        """The best z (..., m, k) for each of the k columns of `outer` (p, k)."""
        return -self.unwhiten(self.pull + self.coupling @ outer)

    def response(self) -> Tensor:
        """The derivative (..., m, p) of the best z by c."""
        return -self.unwhiten(self.coupling)

    def unwhiten(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ times the columns. That turns white noise into Gaussian draws with the precision A."""
        return solve_triangular(self.lower.mT, columns, upper=True)


def _reduction(pull: Tensor, coupling: Tensor) -> Reduction:
    return Reduction(pull.square().sum((-2, -1)) / 2, (coupling.mT @ pull)[..., 0], coupling.mT @ coupling)
