"""The weak form of the equation between smoothed snapshots. It needs no evolution, so it can start from nothing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.losses.term import DataTerm, Normal
from upde.parameters.layout import Layout

TRUST = 0.05
"""The error that is assumed in each equation, relative to the typical change between snapshots."""

LEAST_CHANGE = 0.02
"""That change is taken as at least this share of the states, or a series at rest would count as exact."""

TESTED_MODES = 3
"""The test functions fade above this mode, where smoothing and the trapezoid rule both go wrong."""


class WeakForm(DataTerm):
    """½ |u(t + h) − u(t) − h × (mean of rhs at both ends)|², tested against smooth functions.

    It also ties each initial state to the first of the smoothed states `u`.
    """

    def __init__(self, layout: Layout, u: Tensor) -> None:
        self.layout, self.u, grid = layout, u, layout.model.grid
        self._filter = 1 / (1 - grid.laplacian_symbol * (max(grid.lengths) / (2 * math.pi * TESTED_MODES)) ** 2)
        changes = torch.cat([self._tested(u[series.states].diff(dim=0)) for series in layout.series])
        self._error = TRUST * float(changes.square().mean().sqrt() + LEAST_CHANGE * u.square().mean().sqrt())

    def _tested(self, f: Tensor) -> Tensor:
        grid = self.layout.model.grid
        return grid.from_modes(grid.to_modes(f) * self._filter)

    def _integrated(self, rates: Tensor, index: int) -> Tensor:
        """The trapezoid rule over each interval, for rates (..., times, *state_shape), as flat weighted residuals."""
        model = self.layout.model
        axis, lengths = -len(model.state_shape) - 1, model.grid.tensor(self.layout.series[index].times).diff()
        ends = rates.narrow(axis, 0, len(lengths)) + rates.narrow(axis, 1, len(lengths))
        return self._tested(ends * model.field(lengths / 2)).flatten(axis) / self._error

    def _equations(self, values: Tensor, index: int) -> Tensor:
        model, states = self.layout.model, self.layout.series[index].states
        u, tables = self.u[states], self.layout.tables(values, states)
        predicted = self._integrated(model.rhs(model.spread(u[None], tables), tables), index)
        return predicted - self._tested(u.diff(dim=0)).flatten() / self._error

    def _ties(self, values: Tensor, index: int) -> Tensor:
        fields, shares = self.layout.initial[index], self.layout.split(values)
        first = self.u[self.layout.series[index].states.start].reshape(len(fields), -1)
        gaps = [shares[field.name] - field.values_of(own) for field, own in zip(fields, first, strict=True)]
        return torch.cat(gaps, dim=1) / TRUST

    def value(self, values: Tensor) -> Tensor:
        series = range(len(self.layout.series))
        residuals = [part(values, index) for index in series for part in (self._equations, self._ties)]
        return torch.cat(residuals, dim=1).square().sum(-1) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        layout, total = self.layout, Normal.zeros(values, directions)
        term_rows = layout.rows(directions, None)
        for index, series in enumerate(layout.series):
            u, tables = self.u[None, series.states], layout.tables(values, series.states)
            changes = layout.changes(values, directions, series.states)
            by_terms = self._integrated(torch.cat([layout.model.rhs_sensitivity(u, tables, c) for c in changes]), index)
            total.accumulate(Normal.of(self._equations(values, index), by_terms.transpose(0, 1)), rows=term_rows)
            # Initial states are linear in their coordinates, so all members share these directions.
            by_initial = torch.block_diag(*(directions[place][0] for place in layout.initial_places(index))) / TRUST
            ties = Normal.of(self._ties(values, index), by_initial.expand(len(values), -1, -1))
            total.accumulate(ties, rows=layout.rows(directions, index)[len(term_rows) :])
        return total
