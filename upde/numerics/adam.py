"""Batched Adam."""

import torch
from torch import Tensor

from upde.numerics.minima import CONVERGED, FAILED, MAX_STEPS, Gradient, Minima, Stall, Watch, begin

BETAS = (0.9, 0.999)


@torch.no_grad()
def adam(
    function: Gradient, x: Tensor, *, steps: int, rate: float, stall: Stall | None = None, watch: Watch | None = None
) -> Minima:
    """Take `steps` steps from each row of `x`, and keep each member's best point. A member that reaches NaN fails.

    With `stall`, a member that stalls keeps the point that it had then.
    """
    loss, gradient = function(x)
    result = begin(x, loss)
    x, mean, square, before = x.clone(), torch.zeros_like(x), torch.zeros_like(x), loss
    active = result.status == MAX_STEPS
    for step in range(1, steps + 1):
        mean.lerp_(gradient, 1 - BETAS[0])
        square.mul_(BETAS[1]).addcmul_(gradient, gradient, value=1 - BETAS[1])
        size = rate * (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
        x.addcdiv_(mean, square.sqrt().add_(1e-12), value=-size)
        loss, gradient = function(x)
        better = loss < result.loss if stall is None else (loss < result.loss) & active
        torch.where(better[:, None], x, result.x, out=result.x)
        torch.where(better, loss, result.loss, out=result.loss)
        if watch is not None:
            watch(step, result)
        if stall is not None and step % stall.window == 0:
            stopped = active & loss.isfinite() & stall.reached(before, result.loss)
            result.status[stopped], result.steps[stopped] = CONVERGED, step
            active = active & ~stopped & loss.isfinite()
            before = result.loss.clone()
            if not active.any():
                break
    result.steps[result.status != CONVERGED] = step
    result.status[(result.status != CONVERGED) & ~loss.isfinite()] = FAILED
    return result
