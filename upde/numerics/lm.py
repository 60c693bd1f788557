"""Batched Levenberg–Marquardt."""

from collections.abc import Sequence

import torch
from torch import Tensor

from upde.numerics.ceilings import Ceiling, Ceilings, correction, no_ceilings
from upde.numerics.minima import CONVERGED, MAX_STEPS, Minima, Normal, Stall, Watch, begin

MAX_DAMPING = 1e6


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
    """Minimise from each row of `x`, with a damping of its own. Finished members leave the batch.

    `constants` have a row for each member, and `normal` gets those of the members that it is asked about.

    A step solves (H + λ h I) δ = −g, with h the mean of H's diagonal. A trial whose loss is not finite is rejected
    like any other that does not descend. Only accepted steps count towards `stall`, since a run of rejections may just
    mean too little damping. A member has also converged once even a short step down its gradient is rejected.

    Each step keeps to the linearised `ceilings`.
    """
    loss, gradient, matrix = normal(x, *constants)
    result = begin(x, loss)
    result.status[loss <= stall.floor] = CONVERGED
    members = (result.status == MAX_STEPS).nonzero()[:, 0]
    x, loss, gradient, matrix = x[members], loss[members], gradient[members], matrix[members]
    factor, growth, before = torch.full_like(loss, damping), torch.full_like(loss, 3), loss
    accepted = torch.zeros_like(members)
    for step in range(1, max_steps + 1):
        if len(members) == 0:
            break
        damped = matrix.clone()
        diagonal = damped.diagonal(dim1=-2, dim2=-1)
        diagonal += (factor * diagonal.mean(-1)).clamp_min(1e-300)[:, None]
        trial = x + newton_step(damped, gradient, ceilings(x))
        trial_loss, trial_gradient, trial_matrix = normal(trial, *(constant[members] for constant in constants))
        better = trial_loss < loss
        x, loss = torch.where(better[:, None], trial, x), torch.where(better, trial_loss, loss)
        gradient = torch.where(better[:, None], trial_gradient, gradient)
        if not better.all():
            trial_matrix[~better] = matrix[~better]
        matrix = trial_matrix
        factor = torch.where(better, factor / 5, factor * growth).clamp_min(1e-15)
        growth, accepted = torch.where(better, 3, growth * 2), accepted + better
        result.x[members], result.loss[members], result.steps[members] = x, loss, step
        if watch is not None:
            watch(step, result)
        due = better & (accepted % stall.window == 0)
        done = (loss <= stall.floor) | (due & stall.reached(before, loss)) | (factor > MAX_DAMPING)
        before = torch.where(due, loss, before)
        if done.any():
            result.status[members[done]] = CONVERGED
            members, x, loss, gradient, matrix, factor, growth, before, accepted = (
                v[~done] for v in (members, x, loss, gradient, matrix, factor, growth, before, accepted)
            )
    return result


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
