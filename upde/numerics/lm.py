"""Batched Levenberg–Marquardt."""

from collections.abc import Sequence

import torch
from torch import Tensor

from upde.numerics.ceilings import Ceiling, Ceilings, correction, no_ceilings
from upde.numerics.gauss_newton import TrustRegion, gauss_newton
from upde.numerics.minima import Minima, Normal, Stall, Watch


@torch.no_grad()
def levenberg_marquardt(
    normal: Normal,
    x: Tensor,
    *constants: Tensor,
    max_steps: int,
    stall: Stall,
    damping: float = 1e-3,
    ceilings: Ceilings = no_ceilings,
    watch: Watch | None = None,
) -> Minima:
    """Minimise from each row of `x`, with a damping of its own. Each step keeps to the linearised `ceilings`.

    `constants` have a row for each member, and `normal` gets those of the members that it is asked about.
    """
    descent = DampedDescent(normal, x, constants, ceilings)
    return gauss_newton(descent, TrustRegion(damping), max_steps=max_steps, stall=stall, watch=watch)


class DampedDescent:
    """A step δ of the size s solves (H + h I / s) δ = −g, for the Gauss–Newton matrix H and its mean diagonal h."""

    negligible = 0.0

    def __init__(self, normal: Normal, x: Tensor, constants: Sequence[Tensor], ceilings: Ceilings) -> None:
        self._normal, self._constants, self._ceilings = normal, constants, ceilings
        self.x = x
        self.loss, self._gradient, self._matrix = normal(x, *constants)

    def predicted_gain(self) -> Tensor:
        return -(newton_step(self._matrix, self._gradient) * self._gradient).sum(-1) / 2

    def try_steps(self, sizes: Tensor) -> Tensor:
        damped = self._matrix.clone()
        diagonal = damped.diagonal(dim1=-2, dim2=-1)
        diagonal += (diagonal.mean(-1) / sizes).clamp_min(1e-300)[:, None]
        self._trial_x = self.x + newton_step(damped, self._gradient, self._ceilings(self.x))
        self._trial = self._normal(self._trial_x, *self._constants)
        return self._trial[0]

    def accept(self, accepted: Tensor) -> None:
        loss, gradient, matrix = self._trial
        if not accepted.all():
            matrix[~accepted] = self._matrix[~accepted]
        self.x = torch.where(accepted[:, None], self._trial_x, self.x)
        self.loss = torch.where(accepted, loss, self.loss)
        self._gradient = torch.where(accepted[:, None], gradient, self._gradient)
        self._matrix = matrix

    def retain(self, members: Tensor) -> None:
        self.x, self.loss = self.x[members], self.loss[members]
        self._gradient, self._matrix = self._gradient[members], self._matrix[members]
        self._constants = [constant[members] for constant in self._constants]


def newton_step(matrix: Tensor, gradient: Tensor, ceilings: Sequence[Ceiling] = ()) -> Tensor:
    """The step (batch, p) that minimises gradient·step + ½ stepᵀ matrix step under the ceilings.

    A matrix that rounding made indefinite gives a zero step, and so more damping.
    """
    lower, info = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(lower, gradient[..., None], upper=False)
    step = -torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
    if ceilings:
        step = step + correction(ceilings, step, lower)
    return torch.where(info[:, None] == 0, step, 0)
