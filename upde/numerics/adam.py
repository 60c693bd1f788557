"""Batched Adam."""

import torch
from torch import Tensor

from upde.numerics.minima import FAILED, Gradient, Minima, Watch, begin

BETAS = (0.9, 0.999)


@torch.no_grad()
def adam(function: Gradient, x: Tensor, *, steps: int, rate: float, watch: Watch | None = None) -> Minima:
    """Take `steps` steps from each row of `x`, and keep each member's best point. A member that reaches NaN fails."""
    loss, gradient = function(x)
    result = begin(x, loss)
    x, mean, square = x.clone(), torch.zeros_like(x), torch.zeros_like(x)
    for step in range(1, steps + 1):
        mean.lerp_(gradient, 1 - BETAS[0])
        square.mul_(BETAS[1]).addcmul_(gradient, gradient, value=1 - BETAS[1])
        size = rate * (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
        x.addcdiv_(mean, square.sqrt().add_(1e-12), value=-size)
        loss, gradient = function(x)
        torch.where((loss < result.loss)[:, None], x, result.x, out=result.x)
        torch.fmin(loss, result.loss, out=result.loss)
        if watch is not None:
            watch(step, result)
    result.status[~loss.isfinite()] = FAILED
    result.steps.fill_(steps)
    return result
