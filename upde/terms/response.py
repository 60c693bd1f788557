"""A function of the state's own value, such as a reaction f(u)."""

from typing import Self

import numpy as np
from torch import Tensor

from upde.errors import InputError, require_positive
from upde.grid import Grid, Interval
from upde.grid.modes import Domain
from upde.terms.term import Function, Source, Tabulated

POINTS = 64
OVERSHOOT = 0.02
"""The share of its range by which an argument may pass the limits without harm."""

Limits = tuple[tuple[float, float], ...]
"""The lowest and the highest value of each argument."""


class Response(Function):
    """`scale` × f(u) for u within `limits`, and constant beyond them. An equation applies it with `Model.respond`."""

    domain: Domain = "open"

    def __init__(
        self, source: Source, *, limits: tuple[float, float], scale: float = 1.0, per_condition: bool | None = None
    ) -> None:
        if isinstance(source, str):
            raise InputError("A Response takes a function or an nn.Module, not a name.")
        if len(limits) != 2:
            raise InputError(f"limits must be the lowest and the highest value of the state, not {limits!r}.")
        require_positive("The distance from the lower to the upper limit", limits[1] - limits[0])
        require_positive("scale", scale)
        super().__init__(source, {}, per_condition=per_condition)
        self.limits = (float(limits[0]), float(limits[1]))
        self.scale = scale

    @property
    def ranges(self) -> Limits:
        """The `limits` of each argument."""
        return (self.limits,)

    def holds(self, arguments: Tensor) -> bool:
        """Whether these arguments (..., count) lie within the limits, but for a little."""
        low, high = arguments.new_tensor(self.ranges).T
        return bool(((arguments - (low + high) / 2).abs() <= (high - low) * (0.5 + OVERSHOOT)).all())

    def support(self, grid: Grid) -> Grid:
        return Interval(POINTS, self.limits[1] - self.limits[0], origin=self.limits[0], device=grid.device)

    def nodes(self, grid: Grid) -> Tensor:
        return self.support(grid).nodes

    def scaled_nodes(self, grid: Grid) -> Tensor:
        return (2 * grid.arange(POINTS)[:, None] + 1) / POINTS - 1

    def assemble(self, grid: Grid, values: Tensor) -> Tensor:
        return self.scale * values

    def tabulate(self, grid: Grid) -> Tensor:
        if isinstance(self.source, Tabulated):
            return grid.tensor(self.source.table)
        return self.assemble(grid, self.evaluate(grid))

    def fixed(self, grid: Grid, table: Tensor) -> Self:
        return type(self)(Tabulated(grid, table.detach()), limits=self.limits)

    def interpolate(self, table: Tensor, u: Tensor) -> Tensor:
        """Tables (*batch, POINTS) at the values u (*batch, n), by the cubic through the nearest four nodes."""
        low, high = self.limits
        position = (u.clamp(low, high) - low) * (POINTS / (high - low)) - 0.5
        first = (position.detach().nan_to_num().floor() - 1).clamp(0, POINTS - 4)
        batch = np.broadcast_shapes(table.shape[:-1], u.shape[:-1])
        index = first.long().expand(*batch, -1)
        s = position - first
        newton = [table.diff(n=order).expand(*batch, -1).gather(-1, index) for order in range(4)]
        return newton[0] + s * (newton[1] + (s - 1) / 2 * (newton[2] + (s - 2) / 3 * newton[3]))
