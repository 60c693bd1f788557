"""The implicit function theorem: derivatives of a root of F(z, θ) = 0 with respect to θ."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from upde.errors import ConvergenceError
from upde.numerics.gmres import gmres
from upde.numerics.newton import System, regular_derivative, solve_linear


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Callable[..., Tensor], z: Tensor, *parameters: Tensor) -> Tensor:
        root = z.clone()
        ctx.residual = residual
        # Saving the output, and not z, lets a second derivative see how the root moves with the parameters.
        ctx.save_for_backward(root, *parameters)
        return root

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        root, *parameters = ctx.saved_tensors
        adjoint = _adjoint(ctx.residual, gradient, root, *parameters)
        return None, None, *_pullback(ctx.residual, root, *parameters)(-adjoint)[1:]


def _pullback(function: Callable[..., Tensor], *arguments: Tensor) -> Callable[[Tensor], tuple[Tensor, ...]]:
    """The map from v to vᵀ ∂function/∂argument, for each argument with the others held fixed.

    While gradients are enabled, its results are differentiable in v and in the arguments.
    """
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # An alias is a new node of the graph, so a derivative by it leaves out how the arguments depend on each other.
        aliases = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in arguments]
        value = function(*aliases)
    return lambda v: torch.autograd.grad(
        value, aliases, v, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )


def _adjoint(residual: Callable[..., Tensor], gradient: Tensor, root: Tensor, *parameters: Tensor) -> Tensor:
    """The solution λ of Jᵀλ = gradient, where J is the residual's Jacobian by the root.

    λ is itself returned as a differentiable root, of that linear equation. This gives derivatives of any order.
    """
    with torch.enable_grad():
        point = root.detach().requires_grad_()
        value = residual(point, *(parameter.detach() for parameter in parameters))
    with torch.no_grad():
        adjoint, error = gmres(
            lambda v: torch.autograd.grad(value, point, v, retain_graph=True)[0], gradient.detach(), rtol=1e-13
        )
    if not (error < 1e-8).all():
        raise ConvergenceError(
            "The steady state has no derivative here: its Jacobian is singular or nearly so, as on a fold or a "
            "branch point. Move the parameters slightly."
        )

    def adjoint_residual(multipliers: Tensor, right_side: Tensor, *arguments: Tensor) -> Tensor:
        return _pullback(residual, *arguments)(multipliers)[0] - right_side

    return differentiable_root(adjoint_residual, adjoint, gradient, root, *parameters)


def differentiable_root(residual: Callable[..., Tensor], z: Tensor, *parameters: Tensor) -> Tensor:
    """Return the root `z` (batch, n) of `residual(z, *parameters)`, with derivatives of any order by `parameters`.

    With F the residual, θ the parameters and J = ∂F/∂z, the backward pass solves Jᵀλ = g by GMRES, and returns
    −λᵀ ∂F/∂θ. J must be regular. So if every shift of a root is a root too, `residual` must include an equation that
    fixes the shift. Tensors that `residual` uses without taking them as arguments get no gradient.
    """
    return _Root.apply(residual, z, *parameters)


def root_changes(system: System, z: Tensor, changes: Tensor) -> Tensor:
    """The forward derivative −J⁻¹ δF of the roots `z`, for each δF in `changes` (directions, batch, n).

    Where a symmetry makes J singular, the result has no part along that `neutral` direction.
    """
    return -solve_linear(regular_derivative(system, z, system.neutral(z)), changes)
