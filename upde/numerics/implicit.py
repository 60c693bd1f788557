"""The implicit function theorem: derivatives of a root of F(z, θ) = 0 with respect to θ."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from upde.errors import ConvergenceError
from upde.numerics.gmres import gmres
from upde.numerics.newton import System, regular_derivative, solve_linear


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Callable[..., Tensor], z: Tensor, *parameters: Tensor) -> Tensor:
        ctx.residual = residual
        ctx.save_for_backward(z, *parameters)
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            z, *parameters = (v.detach().requires_grad_() for v in ctx.saved_tensors)
            value = ctx.residual(z, *parameters)
        adjoint, error = gmres(lambda v: torch.autograd.grad(value, z, v, retain_graph=True)[0], gradient, rtol=1e-13)
        if not (error < 1e-8).all():
            raise ConvergenceError(
                "The steady state has no derivative here: its Jacobian is singular, as on a fold or a branch point. "
                "Move the parameters slightly."
            )
        return None, None, *torch.autograd.grad(value, parameters, -adjoint, allow_unused=True)


def differentiable_root(residual: Callable[..., Tensor], z: Tensor, *parameters: Tensor) -> Tensor:
    """Return the root `z` (batch, n) of `residual(z, *parameters)`, with a backward pass into `parameters`.

    The backward pass solves Jᵀλ = g by GMRES and returns −λᵀ ∂F/∂θ. J must be regular, so `residual` includes any
    phase condition. Tensors that `residual` merely captures get no gradient.
    """
    return _Root.apply(residual, z, *parameters)


def root_changes(system: System, z: Tensor, changes: Tensor) -> Tensor:
    """The same rule forwards: how the roots move when F changes by each of `changes` (directions, batch, n)."""
    return -solve_linear(regular_derivative(system, z, system.neutral(z)), changes)
