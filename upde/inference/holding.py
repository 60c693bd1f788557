"""From a fit in which a kernel's size was free to one that holds its known strength."""

import torch
from torch import Tensor

from upde.losses.term import Loss
from upde.numerics.lm import newton_step
from upde.parameters.layout import Layout

DAMPINGS = (1e-9, 1e-6, 1e-3)
"""As shares of the mean curvature. The least suits a linear module, and a network may need more to stay linear."""


def at_known_strength(layout: Layout, free: Loss, held: Loss, weights: Tensor) -> Tensor:
    """Weights (batch, p) from which to minimise the `held` loss, given those that minimise the `free` one.

    The data often fix a kernel's main modes far better than its maximum. Scaling the whole kernel to the known
    strength would then lose the states. A constrained Gauss–Newton step instead changes what the data mind least.
    Of the scaled kernel and a few such steps, this returns the one with the least loss.
    """
    if not layout.held:
        return weights
    _, gradient, matrix = free.normal(weights)
    ceilings = layout.ceilings_to_reach(weights)
    curvature = torch.diag_embed(matrix.diagonal(dim1=1, dim2=2).mean(-1, keepdim=True).expand_as(gradient))
    steps = [newton_step(matrix + damping * curvature, gradient, ceilings) for damping in DAMPINGS]

    trials = torch.stack([layout.resize(weights + step) for step in (torch.zeros_like(weights), *steps)])
    losses = torch.stack([held.value(trial) for trial in trials])
    return trials[losses.nan_to_num(torch.inf).argmin(0), range(len(weights))]
