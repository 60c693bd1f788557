"""Batched L-BFGS. Unlike torch's, its curvature test is relative, so it does not stall on small losses."""

import torch
from torch import Tensor

from upde.numerics.minima import CONVERGED, MAX_STEPS, Gradient, Minima, Stall, Watch, begin

MEMORY = 20


@torch.no_grad()
def lbfgs(function: Gradient, x: Tensor, *, max_steps: int, stall: Stall, watch: Watch | None = None) -> Minima:
    """Minimise from each row of `x`.

    A step is one evaluation: a member whose trial fails Armijo's test shortens its step while the others move on.
    """
    loss, gradient = function(x)
    result = begin(x, loss)
    moves, turns = x.new_zeros(len(x), MEMORY, x.shape[1]), x.new_zeros(len(x), MEMORY, x.shape[1])
    scale = 1e-2 / gradient.norm(dim=-1).clamp_min(1e-300)
    length = torch.ones_like(loss)
    before = loss
    for step in range(1, max_steps + 1):
        active = result.status == MAX_STEPS
        if not active.any():
            break
        move = -length[:, None] * _inverse_hessian(gradient, moves, turns, scale)
        trial_loss, trial_gradient = function(result.x + move)
        better = active & (trial_loss <= result.loss + 1e-4 * (move * gradient).sum(-1).clamp_max(0))
        turn = trial_gradient - gradient
        curvature = (move * turn).sum(-1)
        learn = better & (curvature > 1e-10 * move.norm(dim=-1) * turn.norm(dim=-1))
        for history, latest in ((moves, move), (turns, turn)):
            history[learn] = torch.cat([history[learn, 1:], latest[learn, None]], dim=1)
        scale = torch.where(learn, curvature / turn.square().sum(-1), scale)
        # Negative curvature teaches nothing, but shows that a longer step is safe.
        length = torch.where(learn, 1, torch.where(better, length * 2, length / 3))
        gradient = torch.where(better[:, None], trial_gradient, gradient)
        result.x[better] += move[better]
        result.loss[better] = trial_loss[better]
        result.steps[active] = step
        if watch is not None:
            watch(step, result)
        if step % stall.window == 0:
            result.status[active & stall.reached(before, result.loss)] = CONVERGED
            before = result.loss.clone()
    return result


def _inverse_hessian(gradient: Tensor, moves: Tensor, turns: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion as two triangular solves. Empty pairs are zero and drop out."""
    products = moves @ turns.mT
    curvature = products.diagonal(dim1=-2, dim2=-1)
    upper = products.triu() + torch.diag_embed((curvature == 0).to(products.dtype))
    alpha = torch.linalg.solve_triangular(upper, moves @ gradient[..., None], upper=True)
    scaled = scale[:, None, None] * (gradient[..., None] - turns.mT @ alpha)
    beta = torch.linalg.solve_triangular(upper.mT, curvature[..., None] * alpha - turns @ scaled, upper=False)
    return (scaled + moves.mT @ beta)[..., 0]
