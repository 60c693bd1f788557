"""Functions of position: any field, and the external potential, which has mean 0."""

from typing import Any, Self

import torch
from torch import Tensor

from upde.errors import InputError, require_positive
from upde.grid import Grid
from upde.terms.catalogue import POTENTIALS, Formula
from upde.terms.family import CatalogueFamily
from upde.terms.term import Function, Source, Tabulated


class Field(Function):
    """`scale` × f(x), for a source f. Give a `scale` where the function's size is far from 1.

    A learned field that is not `periodic` may jump at the seam of the torus, where it takes the mean of its two ends.
    Between walls it is never periodic. The catalogue's formulas hold on [−L/2, L/2) and repeat beyond it.
    """

    catalogue = POTENTIALS

    def __init__(
        self,
        source: Source,
        *,
        periodic: bool = True,
        scale: float = 1.0,
        per_condition: bool | None = None,
        **parameters: Any,
    ) -> None:
        require_positive("scale", scale)
        self.domain = "periodic" if periodic else "open"
        super().__init__(source, parameters, per_condition=per_condition)
        self.periodic, self.scale = periodic, scale

    def bind(self, grid: Grid) -> None:
        domain = grid.domain if self.periodic else "open"
        if grid.dims > 1 and domain != grid.domain:
            raise InputError("A function of position on a two-dimensional torus must be periodic.")
        self._build(grid, domain, grid.dims)

    def in_size(self, scale: float) -> Self:
        """With the same weights and this `scale`, if it is free."""
        if not self.learned or self.is_family:
            return self
        other = self.sharing_weights()
        other.scale = scale
        return other

    def support(self, grid: Grid) -> Grid:
        return grid

    def _has_seam(self, grid: Grid) -> bool:
        return self.domain != grid.domain

    def may_jump(self, grid: Grid) -> bool:
        if grid.dims > 1 or grid.boundary != "periodic":  # Only a ring has a seam at which a field may jump.
            return False
        if isinstance(self.source, CatalogueFamily):  # A formula's two ends meet for special parameters only.
            return True
        if self.learned:
            return self._has_seam(grid)
        steps = (self.tabulate(grid).roll(-1) - self.tabulate(grid)).abs()
        return bool(steps[0] > 2 * steps[1:-1].max())

    def nodes(self, grid: Grid) -> Tensor:
        nodes = grid.nodes.reshape(-1, grid.dims)
        return torch.cat([nodes, nodes[:1] + grid.lengths[0]]) if self._has_seam(grid) else nodes

    def scaled_nodes(self, grid: Grid) -> Tensor:
        return grid.scaled(self.nodes(grid))

    def assemble(self, grid: Grid, values: Tensor) -> Tensor:
        if self._has_seam(grid):
            values = torch.cat([(values[..., :1] + values[..., -1:]) / 2, values[..., 1:-1]], dim=-1)
        return self.scale * self.centre(values).unflatten(-1, grid.shape)

    def evaluate(self, grid: Grid) -> Tensor:
        if not isinstance(self.source, Formula) or grid.boundary != "periodic":
            return super().evaluate(grid)
        return self.source.repeated(self.nodes(grid)[:, 0], grid.lengths[0])

    def tabulate(self, grid: Grid) -> Tensor:
        if isinstance(self.source, Tabulated):
            source = self.source.grid.like(device=grid.device)
            table = source.resample(grid.tensor(self.source.table), grid)
            return self.centre(table.flatten()).view(grid.shape)
        return self.assemble(grid, self.evaluate(grid))


class Potential(Field):
    """V(x) = f(x) − mean f, for a source f. Otherwise it is a `Field`."""

    centred = True
