"""The steady-state equation as a linear system in the functions: the paper's theorem, mode by mode.

One QR factorisation reduces any number of profiles to a small triangle. It gives the direct solution, the test of
whether data are exact, the compressed residual that makes a step cheap, and the posterior on exact data.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.bayes.gaussian import Information
from upde.losses.residuals import Residual
from upde.losses.term import Quadratic

RESOLVED = 1e-9
"""Directions with a singular value below this share of the largest are taken as unseen."""

SHARPEST = 1e-5


@dataclass(frozen=True)
class Direct:
    """|r|² ≈ |matrix @ coefficients − target|² + misfit², exactly so if `affine`. `matrix` has orthogonal rows."""

    matrix: Tensor
    target: Tensor
    misfit: float
    affine: bool = False

    @property
    def coefficients(self) -> Tensor:
        """The least-squares solution of least norm."""
        return (self.target / self.matrix.square().sum(-1)) @ self.matrix

    def information(self, noise: float) -> Information:
        """What exact data say, if each row may be off by `noise`.

        No direction counts as known beyond `SHARPEST`, or rounding error would drown the evidence for a prior.
        """
        sizes = self.matrix.norm(dim=1)
        strongest = self.target / sizes * (sizes > 1e3 * noise)
        weights = (sizes / noise).clamp_max(1 / (SHARPEST * float(strongest.norm().clamp_min(1)))) / sizes
        matrix = self.matrix * weights[:, None]
        return Information(matrix.T @ matrix, (self.target * weights) @ matrix, 0.0)

    def compressed(self, basis: Tensor) -> Quadratic:
        """The same loss on values."""
        return Quadratic((self.matrix @ basis).T.contiguous(), self.target, self.misfit**2 / 2)


def solve_directly(residual: Residual) -> Direct:
    """Minimise over the coefficients: in one step if the residual is affine in them, else by Gauss–Newton."""
    unknowns = residual.unknowns
    scalars = torch.cat([torch.full_like(p.basis[:, 0], p not in unknowns.functions) for p in unknowns.parts]) > 0
    coefficients = torch.zeros_like(unknowns.basis[:, 0])
    direct = _linearize(residual, coefficients)
    if _is_affine(residual, direct):
        return replace(direct, affine=True)
    for _ in range(25):
        step = direct.coefficients - coefficients
        stride = float((step * scalars).abs().max())
        coefficients = coefficients + step / max(stride, 1)
        if (direct.matrix @ step).norm() < 1e-9 + 1e-3 * direct.misfit:
            break
        direct = _linearize(residual, coefficients)
    return direct


def _is_affine(residual: Residual, direct: Direct) -> bool:
    """Whether the linearisation at zero still holds at a point far from it."""
    probe = torch.cos(direct.matrix.new_ones(direct.matrix.shape[1]).cumsum(0) ** 2)
    predicted = (direct.matrix @ probe - direct.target).square().sum() + direct.misfit**2
    return bool(
        (2 * residual.value(residual.unknowns.expand(probe)[None]) - predicted).abs() <= 1e-7 * predicted + 1e-14
    )


def _linearize(residual: Residual, coefficients: Tensor) -> Direct:
    unknowns = residual.unknowns
    values, count = unknowns.expand(coefficients)[None], len(coefficients)
    triangle = values.new_zeros(count + 1, count + 1)
    for block in residual.blocks(count):
        vector, jacobian = residual.linearized(values, unknowns.basis_directions, block)
        rows = torch.cat([jacobian[0], coefficients @ jacobian - vector]).T
        triangle = torch.linalg.qr(torch.cat([triangle, rows]), mode="r").R
    left, singular, right = torch.linalg.svd(triangle[:, :-1], full_matrices=False)
    # The floor keeps rounding error from passing for information when the data hold none.
    seen = singular > RESOLVED * singular[0].clamp_min(1e-3 / count**0.5)
    target = triangle[:, -1] @ left[:, seen]
    misfit = float((triangle[:, -1] - left[:, seen] @ target).norm())
    return Direct(singular[seen, None] * right[seen], target, misfit)
