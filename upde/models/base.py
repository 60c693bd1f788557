"""The interface between an equation and everything that solves or fits it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from upde.errors import InputError
from upde.grid import Grid
from upde.numerics.derivatives import linearize, linearize_batched
from upde.terms import Function, Scalar, Term

Tables = Mapping[str, Tensor]
"""Each term's table by name. Leading batch dimensions broadcast against the state's."""


class Model(nn.Module, ABC):
    """An equation u_t = rhs(u, tables) on a grid, with named terms. A state is (*batch, *state_shape).

    Only `rhs` is required. An algorithm that needs an optional method asks for it with `require`.
    """

    unit_mass: ClassVar[bool] = False
    """Whether states are positive with ∫u = 1. Only then are observed profiles rescaled."""

    amplitudes: ClassVar[Mapping[str, str]] = {}
    """Kernels that enter only in a product with a scalar, each mapped to the name of that scalar."""

    def __init__(self, grid: Grid, **terms: Term | float) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise InputError(f"A model's first argument is its grid, such as upde.Torus(128), not {grid!r}.")
        self._adopt(grid, terms)

    def _adopt(self, grid: Grid, terms: Mapping[str, Term | float]) -> None:
        self.grid = grid
        self.terms: dict[str, Term] = {
            name: term if isinstance(term, Term) else Scalar(term) for name, term in terms.items()
        }
        self._registered = nn.ModuleDict(self.terms).to(grid.device)

    @abstractmethod
    def rhs(self, u: Tensor, tables: Tables) -> Tensor:
        """u_t."""

    def fixed_point(self, u: Tensor, tables: Tables) -> Tensor:
        """Optional: a map T whose fixed points are the steady states."""
        raise NotImplementedError

    def linear_residual(self, u: Tensor, tables: Tables) -> Tensor:
        """Optional: equal to u − T(u) to first order near a steady state, and affine in the functions' tables."""
        raise NotImplementedError

    def energy(self, u: Tensor, tables: Tables) -> Tensor:
        """Optional: the free energy (*batch), which never rises in time."""
        raise NotImplementedError

    def hessian(self, u: Tensor, tables: Tables) -> Callable[[Tensor], Tensor]:
        """Optional: a symmetric map, the identity plus a smoothing one, with a negative eigenvalue per instability."""
        raise NotImplementedError

    def potential(self, u: Tensor, tables: Tables) -> Tensor:
        """Optional: Φ, where the equation is u_t = Δu + ∇·(u ∇Φ)."""
        raise NotImplementedError

    def diffusivity(self, tables: Tables) -> Tensor:
        """Optional: D, where D Δu is the stiff part of `rhs`."""
        raise NotImplementedError

    def shift_invariant(self) -> bool:
        """Whether every shifted or mirrored steady state is one too."""
        return False

    def interacts(self) -> bool:
        """Whether any kernel is learned or not zero."""
        kernels = (self.terms[name] for name in self.amplitudes)
        return any(isinstance(kernel, Function) and not kernel.is_constant(self.grid) for kernel in kernels)

    def has(self, method: str) -> bool:
        """Whether this model defines one of the optional methods."""
        return getattr(type(self), method) is not getattr(Model, method)

    def require(self, method: str, purpose: str) -> None:
        """Refuse `purpose` unless the optional `method` is defined."""
        if not self.has(method):
            raise InputError(f"{purpose} needs the method `{method}`, which {type(self).__name__} does not define.")

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.grid.shape

    def tabulate(self) -> dict[str, Tensor]:
        """Every term's table, differentiable in the weights."""
        return {name: term.tabulate(self.grid) for name, term in self.terms.items()}

    def replace(self, grid: Grid | None = None, **terms: Term | float) -> Self:
        """The same equation on another grid or with other terms. It shares the remaining terms with this one."""
        if unknown := set(terms) - set(self.terms):
            raise InputError(f"{type(self).__name__} has no term {unknown.pop()!r}; it has {', '.join(self.terms)}.")
        other = copy.copy(self)
        other._modules = dict(self._modules)
        other._adopt(grid or self.grid, self.terms | terms)
        return other

    # Newton's method works on coordinates z of the state, in which `balance` is well conditioned.

    def encode(self, u: Tensor, tables: Tables) -> Tensor:
        """The coordinates of a state: log u under `unit_mass`, else u itself."""
        return u.clamp_min(1e-300).log() if self.unit_mass else u

    def decode(self, z: Tensor) -> Tensor:
        """The state with the coordinates z."""
        return self.grid.softmax(z) if self.unit_mass else z

    def balance(self, z: Tensor, tables: Tables) -> Tensor:
        """Zero exactly at steady states. By default `rhs`, preconditioned by the inverse of its diffusion."""
        grid = self.grid
        change = self.rhs(self.decode(z), tables)
        if self.has("diffusivity"):
            symbol = (torch.pi / max(grid.lengths)) ** 2 - grid.laplacian_symbol
            change = grid.from_modes(grid.to_modes(change) / symbol) / grid.field(self.diffusivity(tables))
        return z.mean(grid.axes, keepdim=True) - change * grid.volume if self.unit_mass else -change

    def balance_derivative(self, z: Tensor, tables: Tables) -> Callable[[Tensor], Tensor]:
        """The Jacobian of `balance` by z, as a linear map."""
        return linearize_batched(lambda point: self.balance(point, tables), z)

    def sensitivity(self, method: str, state: Tensor, tables: Tables, changes: Tables) -> Tensor:
        """The derivative of `method(state, tables)` along `changes` to some tables, which may add batch dimensions."""
        function = getattr(self, method)
        shapes = [torch.broadcast_shapes(tables[name].shape, change.shape) for name, change in changes.items()]
        derivative = linearize(
            lambda *values: function(state, {**tables, **dict(zip(changes, values, strict=True))}),
            *(tables[name].expand(shape) for name, shape in zip(changes, shapes, strict=True)),
        )
        return derivative(*(change.expand(shape) for change, shape in zip(changes.values(), shapes, strict=True)))
