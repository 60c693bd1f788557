"""A residual as a small linear system: the paper's theorem, mode by mode.

One QR factorisation reduces any number of profiles to a triangle, and its singular values say how well the profiles
see each direction. That tells whether data are exact, makes a start's steps cheap, and gives the bands on exact data.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.losses.quadratic import Quadratic
from upde.losses.residuals import Residual
from upde.numerics.gauss_newton import Backtracking, NewtonDescent, NewtonStep, gauss_newton
from upde.parameters.parametrisations import JointParametrisation
from upde.parameters.unknowns import LearnedFunction

RESOLVED = 1e-9
"""Directions with a singular value below this share of the largest are rounding error, and count as unseen."""

MAX_STEPS = 25
"""Gauss–Newton steps where the residual is not affine. They converge quadratically on exact data, or not at all."""

LEAST_GAIN, NEGLIGIBLE_SHARE = 5e-19, 1e-3
"""They end once a step would change the residual by under 1e-9, or by under this share of what no step can remove."""


@dataclass(frozen=True)
class LinearSystem:
    """|r|² ≈ |singular × (directions @ c) − target|² + misfit², for coordinates c near `centre`.

    That holds everywhere if it is `affine`. The rows of `directions` are orthonormal.
    """

    parametrisation: JointParametrisation
    centre: Tensor
    singular: Tensor
    directions: Tensor
    target: Tensor
    misfit: float
    affine: bool = False

    @classmethod
    def around(cls, residual: Residual, parametrisation: JointParametrisation, centre: Tensor) -> "LinearSystem":
        """The residual, linearised at the coordinates `centre`."""
        (values, directions) = parametrisation.jacobian(centre[None])
        count = len(centre)
        triangle = values.new_zeros(count + 1, count + 1)
        for states in residual.blocks(count):
            vector, jacobian = residual.linearize(values, directions, states)
            rows = torch.cat([jacobian[0], centre @ jacobian - vector]).T
            triangle = torch.linalg.qr(torch.cat([triangle, rows]), mode="r").R
        matrix = triangle[:, :-1]
        right_side = triangle[:, -1]
        left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
        # The floor keeps rounding error from passing for information when the data hold none.
        seen = singular > RESOLVED * singular[0].clamp_min(1e-3 / count**0.5)
        target = right_side @ left[:, seen]
        misfit = float((right_side - left[:, seen] @ target).norm())
        return cls(parametrisation, centre, singular[seen], right[seen], target, misfit)

    @classmethod
    def of(cls, residual: Residual) -> "LinearSystem":
        """With every function free, and linearised where the residual is least unless it is affine."""
        layout = residual.layout
        parametrisation = layout.unrestricted()
        system = cls.around(residual, parametrisation, residual.u.new_zeros(len(parametrisation)))
        if system._holds_far_away(residual):
            return replace(system, affine=True)
        is_scalar = [not isinstance(unknown, LearnedFunction) for unknown in layout.terms]
        of_scalars = (
            torch.tensor(is_scalar).repeat_interleave(torch.tensor(parametrisation.counts)).to(system.centre.device)
        )
        descent = NewtonDescent(
            lambda c: cls.around(residual, parametrisation, c[0])._newton_step(of_scalars), system.centre[None]
        )
        found = gauss_newton(descent, Backtracking(), max_steps=MAX_STEPS, least_gain=LEAST_GAIN)
        return cls.around(residual, parametrisation, found.x[0])

    def _newton_step(self, of_scalars: Tensor) -> NewtonStep:
        """The step to the `solution`, shortened so that no scalar changes by more than a factor of e."""
        step = self.solution - self.centre
        gain = (self.singular * (self.directions @ step)).square().sum()[None] / 2
        loss = gain + self.misfit**2 / 2
        longest = float((step * of_scalars).abs().max())
        return NewtonStep(loss, step[None] / max(1, longest), gain - (NEGLIGIBLE_SHARE * self.misfit) ** 2 / 2)

    @property
    def solution(self) -> Tensor:
        """The least-squares solution of least norm."""
        return (self.target / self.singular) @ self.directions

    def size(self, error: float) -> float:
        """The norm of the solution in the directions that are seen a thousand times above an `error` in each row."""
        return float((self.target / self.singular)[self.singular > 1e3 * error].norm())

    def _holds_far_away(self, residual: Residual) -> bool:
        probe = torch.cos(torch.ones_like(self.centre).cumsum(0) ** 2)
        predicted = (self.singular * (self.directions @ probe) - self.target).square().sum() + self.misfit**2
        found = 2 * residual.value(self.parametrisation.values(probe[None]))
        return bool((found - predicted).abs() <= 1e-7 * predicted + 1e-14)

    def as_quadratic(self) -> Quadratic:
        """The residual's loss as a function of the values."""
        return replace(self.reweight(torch.ones_like(self.singular)), offset=self.misfit**2 / 2)

    def reweight(self, weights: Tensor) -> Quadratic:
        """The same with a weight on each row. It has the same zeros, and is as blind to what the data do not see."""
        origin, bases = self.parametrisation.jacobian(torch.zeros_like(self.centre)[None])
        shares = self.parametrisation.split((weights * self.singular)[:, None] * self.directions)
        matrix = torch.cat([share @ basis[0] for share, basis in zip(shares, bases, strict=True)], dim=1).T.contiguous()
        return Quadratic(matrix, weights * self.target + origin[0] @ matrix)
