"""The external potential: a function of position, with mean 0."""

from typing import Any

import torch
from torch import Tensor

from upde.errors import InputError
from upde.grid import Grid
from upde.terms.catalogue import POTENTIALS, Formula
from upde.terms.term import Function, Source, Tabulated


class Potential(Function):
    """V(x) = f(x) − mean f, for a source f.

    A learned potential that is not `periodic` may jump at the seam of the torus, where it takes the mean of its two
    ends. The catalogue's formulas hold on [−L/2, L/2), repeat beyond it, and do the same at their seam.
    """

    catalogue = POTENTIALS

    def __init__(self, source: Source, *, periodic: bool = True, **parameters: Any) -> None:
        self.domain = "periodic" if periodic else "open"
        super().__init__(source, parameters)

    def support(self, grid: Grid) -> Grid:
        return grid

    def _has_seam(self, grid: Grid) -> bool:
        return self.domain == "open" and grid.boundary == "periodic"

    def may_jump(self, grid: Grid) -> bool:
        if self.learned:
            return self._has_seam(grid)
        steps = (self.tabulate(grid).roll(-1) - self.tabulate(grid)).flatten().abs()
        return bool(steps[0] > 2 * steps[1:-1].max())

    def nodes(self, grid: Grid) -> Tensor:
        nodes = grid.nodes.reshape(-1, grid.dims)
        if not self._has_seam(grid):
            return nodes
        if grid.dims > 1:
            raise InputError("A potential on a two-dimensional torus must be periodic.")
        return torch.cat([nodes, nodes[:1] + grid.lengths[0]])

    def scaled_nodes(self, grid: Grid) -> Tensor:
        return 2 * (self.nodes(grid) - grid.tensor(grid.origins)) / grid.tensor(grid.lengths) - 1

    def assemble(self, grid: Grid, values: Tensor) -> Tensor:
        if self._has_seam(grid):
            values = torch.cat([(values[..., :1] + values[..., -1:]) / 2, values[..., 1:-1]], dim=-1)
        return (values - values.mean(-1, keepdim=True)).unflatten(-1, grid.shape)

    def evaluate(self, grid: Grid) -> Tensor:
        if not isinstance(self.source, Formula) or grid.boundary != "periodic":
            return super().evaluate(grid)
        period, formula = grid.lengths[0], self.source
        x = self.nodes(grid)[:, 0]
        # Approach each node from both sides: that changes nothing but a jump, which gets its middle value.
        sides = [(x + period / 2 + nudge) % period - period / 2 for nudge in (-1e-12 * period, 1e-12 * period)]
        left, right = (formula.function(side, period, **formula.parameters) for side in sides)
        return (left + right) / 2

    def tabulate(self, grid: Grid) -> Tensor:
        if isinstance(self.source, Tabulated):
            table = self.source.grid.resample(grid.tensor(self.source.table), grid)
            return table - table.mean()
        return self.assemble(grid, self.evaluate(grid))
