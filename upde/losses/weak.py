"""The weak form of the equation between smoothed snapshots. It needs no evolution, so it can start from nothing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.losses.term import normal_equations
from upde.parameters.layout import Unknowns

TRUST = 0.05
"""The error that is assumed in each equation, relative to the typical change between snapshots."""


class WeakForm:
    """½ |u(t + h) − u(t) − h × (mean of rhs at both ends)|², tested against smooth functions.

    It also ties each initial state to the first of the smoothed states `u`.
    """

    def __init__(self, unknowns: Unknowns, u: Tensor) -> None:
        self.unknowns, self.u, grid = unknowns, u, unknowns.model.grid
        self._filter = 1 / (1 - grid.laplacian_symbol * (max(grid.lengths) / (6 * math.pi)) ** 2)
        changes = torch.cat([self._tested(u[series.states].diff(dim=0)) for series in unknowns.series])
        self._noise = TRUST * float(changes.square().mean().sqrt() + 0.02 * u.square().mean().sqrt())

    def _tested(self, f: Tensor) -> Tensor:
        grid = self.unknowns.model.grid
        return grid.from_modes(grid.to_modes(f) * self._filter)

    def _integrated(self, rates: Tensor, index: int) -> Tensor:
        """The trapezoid rule over each interval, for rates (..., times, *state_shape), as flat weighted residuals."""
        model = self.unknowns.model
        axis, lengths = -len(model.state_shape) - 1, model.grid.tensor(self.unknowns.series[index].times).diff()
        total = rates.narrow(axis, 0, len(lengths)) + rates.narrow(axis, 1, len(lengths))
        return self._tested(total * model.field(lengths / 2)).flatten(axis) / self._noise

    def _residuals(self, values: Tensor, index: int) -> tuple[Tensor, Tensor]:
        unknowns, states = self.unknowns, self.unknowns.series[index].states
        u, tables = self.u[states], unknowns.tables(values, states)
        gain = self._integrated(unknowns.model.rhs(unknowns.model.spread(u[None], tables), tables), index)
        mismatch = unknowns.initial_values(values, index) - unknowns.initial_target(u[0], index)
        return gain - self._tested(u.diff(dim=0)).flatten() / self._noise, mismatch / TRUST

    def value(self, values: Tensor) -> Tensor:
        pairs = (self._residuals(values, index) for index in range(len(self.unknowns.series)))
        return torch.stack([r.square().sum(-1) for pair in pairs for r in pair]).sum(0) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        unknowns, pieces = self.unknowns, []
        count = sum(direction.shape[1] for direction in directions)
        for index, series in enumerate(unknowns.series):
            tables, u = unknowns.tables(values, series.states), self.u[None, series.states]
            changes = unknowns.changes(values, directions, series.states)
            rows = torch.cat([self._integrated(unknowns.model.rhs_sensitivity(u, tables, c), index) for c in changes])
            gain, mismatch = self._residuals(values, index)
            by_terms = torch.cat([rows, rows.new_zeros(count - len(rows), *rows.shape[1:])]).transpose(0, 1)
            by_initial = mismatch.new_zeros(len(values), count, mismatch.shape[-1])
            own = torch.block_diag(*(directions[place][0] for place in unknowns.initial_parts(index)))
            by_initial[:, unknowns.rows(directions, index)[len(rows) :]] = own / TRUST
            pieces += [normal_equations(gain, by_terms), normal_equations(mismatch, by_initial)]
        loss, gradient, matrix = (torch.stack(column).sum(0) for column in zip(*pieces, strict=True))
        return loss, gradient, matrix
