"""The paper's losses: how far the observed profiles themselves are from being steady."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from upde.inference.losses import normal_equations
from upde.inference.unknowns import Unknowns
from upde.models import Tables

BLOCK = 1 << 19
"""Numbers that are worked on at once: about what the cache holds."""


class Residual:
    """½ |r|², for the residual r of one of the model's methods at the states `u` (profiles, *state_shape).

    `method` is "fixed_point" (r = T(u) − u), "linear_residual" or "rhs". r is made dimensionless by `scale`, so that
    the RMS over profiles of its L² norm is `scale` × √(2 loss).
    """

    def __init__(self, unknowns: Unknowns, u: Tensor, method: str) -> None:
        self.unknowns, self.model, self.u, self.method = unknowns, unknowns.model, u, method
        grid = self.model.grid
        self.scale = math.sqrt(float(u.square().sum()) * grid.cell / len(u))
        self._offset = -u if method == "fixed_point" else torch.zeros_like(u)
        if method == "rhs":
            self.scale *= (2 * math.pi / max(grid.lengths)) ** 2
            if self.model.has("potential") and u.min() > 1e-6 * u.max():
                # Write Δu as ∇·(u ∇log u). Then the residual vanishes at a steady state even where V jumps.
                self._offset = grid.drift(u, u.log()) - grid.laplacian(u)
        self._weight = math.sqrt(grid.cell / len(u)) / self.scale

    def blocks(self, copies: int) -> Iterator[slice]:
        """Blocks of profiles, sized for `copies` of each state."""
        size = max(1, BLOCK // (copies * self.u[0].numel()))
        return (slice(first, first + size) for first in range(0, len(self.u), size))

    def vector(self, tables: Tables, block: slice) -> Tensor:
        """r for a block of profiles, (batch, m)."""
        image = getattr(self.model, self.method)(self.model.spread(self.u[None, block], tables), tables)
        return (image + self._offset[block]).flatten(1) * self._weight

    def linearized(self, values: Tensor, directions: Sequence[Tensor], block: slice) -> tuple[Tensor, Tensor]:
        """r, and its derivatives (batch, p, m) along the directions."""
        tables = self.unknowns.tables(values, block)
        rows = [
            self.model.sensitivity(self.method, self.u[None, block], tables, changes).flatten(2)
            for changes in self.unknowns.changes(values, directions, block)
        ]
        return self.vector(tables, block), torch.cat(rows).transpose(0, 1) * self._weight

    def value(self, values: Tensor) -> Tensor:
        squares = [self.vector(self.unknowns.tables(values, b), b).square().sum(-1) for b in self.blocks(len(values))]
        return torch.stack(squares).sum(0) / 2

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            loss = self.value(values)
            return loss.detach(), torch.autograd.grad(loss.sum(), values)[0]

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        count = sum(direction.shape[1] for direction in directions)
        loss, gradient = values.new_zeros(len(values)), values.new_zeros(len(values), count)
        matrix = values.new_zeros(len(values), count, count)
        size = max(1, BLOCK // 4 // (count * self.u.numel()))
        for first in range(0, len(values), size):
            starts = slice(first, first + size)
            for block in self.blocks(count * size):
                pieces = self.linearized(values[starts], [direction[starts] for direction in directions], block)
                for total, piece in zip((loss, gradient, matrix), normal_equations(*pieces), strict=True):
                    total[starts] += piece
        return loss, gradient, matrix
