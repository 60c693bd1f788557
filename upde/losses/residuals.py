"""The paper's losses: how far the observed profiles themselves are from being steady."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from upde.losses.term import DataTerm, Normal
from upde.models import Tables
from upde.parameters.layout import Layout

NUMBERS_AT_ONCE = 1 << 19
"""About what the cache holds."""


class Residual(DataTerm):
    """½ |r|², for a residual r that vanishes where the observed states `u` (states, *state_shape) are steady.

    r is made dimensionless by `scale`, so that the RMS over states of its L² norm is `scale` × √(2 loss).
    """

    def __init__(self, layout: Layout, u: Tensor, rate: float = 1.0) -> None:
        """`rate` is the size of r over that of u."""
        self.layout, self.model, self.u = layout, layout.model, u
        cell = self.model.grid.cell
        self.scale = rate * math.sqrt(float(u.square().sum()) * cell / len(u))
        self.weight = math.sqrt(cell / len(u)) / self.scale

    @abstractmethod
    def field(self, u: Tensor, tables: Tables) -> Tensor:
        """r in its own unit."""

    @abstractmethod
    def sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        """The derivative of `field` along changes to the tables."""

    def in_data_units(self, loss: Tensor) -> Tensor:
        """The loss as users see it."""
        return self.scale * (2 * loss.clamp_min(0)).sqrt()

    def blocks(self, copies: int) -> Iterator[slice]:
        """Blocks of states, sized for `copies` of each."""
        size = max(1, NUMBERS_AT_ONCE // (copies * self.u[0].numel()))
        return (slice(first, first + size) for first in range(0, len(self.u), size))

    def _vector(self, tables: Tables, states: slice) -> Tensor:
        return self.field(self.model.spread(self.u[None, states], tables), tables).flatten(1) * self.weight

    def linearize(self, values: Tensor, directions: Sequence[Tensor], states: slice) -> tuple[Tensor, Tensor]:
        """r (batch, m) for a block of states, and its derivatives (batch, p, m) along the directions."""
        u = self.u[None, states]
        tables = self.layout.tables(values, states)
        rows = [
            self.sensitivity(u, tables, change).flatten(2) for change in self.layout.changes(values, directions, states)
        ]
        return self._vector(tables, states), torch.cat(rows).transpose(0, 1) * self.weight

    def value(self, values: Tensor) -> Tensor:
        vectors = (self._vector(self.layout.tables(values, states), states) for states in self.blocks(len(values)))
        return torch.stack([vector.square().sum(-1) for vector in vectors]).sum(0) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        total = Normal.zeros(values, directions)
        count = total.gradient.shape[1]
        size = max(1, NUMBERS_AT_ONCE // 4 // (count * self.u.numel()))  # A Jacobian passes through about four arrays.
        for first in range(0, len(values), size):
            members = slice(first, first + size)
            for states in self.blocks(count * size):
                linearized = self.linearize(values[members], [of_unknown[members] for of_unknown in directions], states)
                total.accumulate(Normal.of(*linearized), members)
        return total


class FixedPointResidual(Residual):
    """`objective=fp`: r = T(u) − u."""

    def field(self, u: Tensor, tables: Tables) -> Tensor:
        return self.model.fixed_point(u, tables) - u

    def sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        return self.model.fixed_point_sensitivity(u, tables, changes)


class LinearResidual(Residual):
    """The model's `linear_residual`, which equals the fixed-point residual near its zeros and is linear in κW and V."""

    def field(self, u: Tensor, tables: Tables) -> Tensor:
        return self.model.linear_residual(u, tables)

    def sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        return self.model.linear_residual_sensitivity(u, tables, changes)


class PdeResidual(Residual):
    """`objective=pde`: r is the equation's right-hand side."""

    def __init__(self, layout: Layout, u: Tensor) -> None:
        super().__init__(layout, u, rate=layout.model.typical_rate)

    def field(self, u: Tensor, tables: Tables) -> Tensor:
        return self.model.rhs(u, tables)

    def sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        return self.model.rhs_sensitivity(u, tables, changes)


class LogPdeResidual(PdeResidual):
    """The same with Δu written as ∇·(u ∇log u). That balances the drift on any grid, but needs exact tails."""

    def __init__(self, layout: Layout, u: Tensor) -> None:
        super().__init__(layout, u)
        self._diffusivity = self.model.stiffness(self.model.tabulate()).detach()

    def field(self, u: Tensor, tables: Tables) -> Tensor:
        grid = self.model.grid
        return super().field(u, tables) + self._diffusivity * (grid.drift(u, u.log()) - grid.laplacian(u))
