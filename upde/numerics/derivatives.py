"""Directional derivatives by two reverse passes.

Forward mode would be a little cheaper per call, but its first use imports the compiler stack, which takes longer
than a whole fit. Each pass starts from a scalar, since `grad_outputs` would import SymPy.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def linearize(function: Callable[..., Tensor], *points: Tensor) -> Callable[..., Tensor]:
    """The derivative of `function` at `points`, as a linear map of one direction per point, each of its shape."""
    with torch.enable_grad():
        inputs = [point.detach().clone().requires_grad_() for point in points]
        output = function(*inputs)
        dual = torch.zeros_like(output, requires_grad=True)
        pulled = (
            torch.autograd.grad((output * dual).sum(), inputs, create_graph=True, allow_unused=True)
            if output.requires_grad
            else [None] * len(inputs)
        )

    def apply(*directions: Tensor) -> Tensor:
        pairs = [(p, d) for p, d in zip(pulled, directions, strict=True) if p is not None and p.requires_grad]
        if not pairs:
            return torch.zeros_like(output)
        with torch.enable_grad():
            inner = torch.stack([(p * d.detach()).sum() for p, d in pairs]).sum()
        return torch.autograd.grad(inner, dual, retain_graph=True)[0]

    return apply


def linearize_batched(function: Callable[[Tensor], Tensor], point: Tensor) -> Callable[[Tensor], Tensor]:
    """Like `linearize`, for a function that broadcasts: directions may have further leading dimensions."""
    maps: dict[torch.Size, Callable[..., Tensor]] = {}

    def apply(direction: Tensor) -> Tensor:
        if direction.shape not in maps:
            maps[direction.shape] = linearize(function, point.expand_as(direction))
        return maps[direction.shape](direction)

    return apply
