"""The paper's losses: how far the observed profiles themselves are from being steady."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from upde.losses.term import normal_equations
from upde.models import AggregationDiffusion, Tables
from upde.parameters.layout import Unknowns

BLOCK = 1 << 19
"""Numbers that are worked on at once: about what the cache holds."""


class Residual:
    """½ |r|², for the residual r of one of the model's methods at the states `u` (profiles, *state_shape).

    `method` is "fixed_point" (r = T(u) − u), "linear_residual" or "rhs". r is made dimensionless by `scale`, so that
    the RMS over profiles of its L² norm is `scale` × √(2 loss). A `logarithmic` rhs writes Δu as ∇·(u ∇log u), which
    balances the drift on any grid, but needs even the tiniest densities to be accurate.
    """

    def __init__(self, unknowns: Unknowns, u: Tensor, method: str, *, logarithmic: bool = False) -> None:
        self.unknowns, self.model, self.u, self.method = unknowns, unknowns.model, u, method
        grid = self.model.grid
        self.scale = math.sqrt(float(u.square().sum()) * grid.cell / len(u))
        self._offset = -u if method == "fixed_point" else torch.zeros_like(u)
        if method == "rhs":
            self.scale *= (2 * math.pi / max(grid.lengths)) ** 2
        if logarithmic:
            self._offset = self.model.stiffness(self.model.tabulate()) * (grid.drift(u, u.log()) - grid.laplacian(u))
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
            getattr(self.model, f"{self.method}_sensitivity")(self.u[None, block], tables, changes).flatten(2)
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


class Gibbs(Residual):
    """The fixed-point residual, where T(u) = exp(−Φ) / Z and Φ is affine in the values.

    For few profiles, dense matrices for Φ make a gradient several times cheaper than autograd does.
    """

    @staticmethod
    def suits(unknowns: Unknowns, u: Tensor) -> bool:
        """Whether the model has that form and the matrices are small."""
        form = type(unknowns.model) is AggregationDiffusion and len(unknowns.functions) == len(unknowns.parts)
        return form and len(unknowns.centre) * u.numel() <= BLOCK

    def __init__(self, unknowns: Unknowns, u: Tensor) -> None:
        super().__init__(unknowns, u, "fixed_point")
        zero, cell = unknowns.centre[None], self.model.grid.cell
        tables, identities = (
            unknowns.tables(zero),
            [torch.diag(torch.ones_like(p.centre))[None] for p in unknowns.parts],
        )
        self._base, self._shares, self._matrices = (
            -self.model.potential(u[None], tables).flatten(2),
            u.flatten(1) * cell,
            [],
        )
        for change in unknowns.changes(zero, identities, slice(None)):
            rows = -self.model.balance_sensitivity(u[None].clamp_min(1e-300).log(), tables, change)[:, 0].flatten(2)
            self._matrices.append((rows[:, :1] if (rows == rows[:, :1]).all() else rows).flatten(1).contiguous())
        self._size = (self._weight / cell) ** 2

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        exponent, nodes = self._base, self._base.shape[-1]
        for own, matrix in zip(values.split(self.unknowns.value_counts, dim=1), self._matrices, strict=True):
            exponent = exponent + (own @ matrix).view(len(values), -1, nodes)
        image = exponent.softmax(-1)
        residual = image - self._shares
        loss, pull = torch.linalg.vector_norm(residual, dim=(1, 2)).square_(), residual.mul_(image)
        pull.addcmul_(image, pull.sum(-1, keepdim=True), value=-1)
        parts = [(pull.sum(1) if matrix.shape[1] == nodes else pull.flatten(1)) @ matrix.T for matrix in self._matrices]
        return loss.mul_(self._size / 2), torch.cat(parts, dim=1).mul_(self._size)
