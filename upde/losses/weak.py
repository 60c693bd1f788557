"""The weak form of the equation between smoothed snapshots. It needs no evolution, so it can start from nothing."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.losses.term import DataTerm, Normal
from upde.measurement.channels import Channel
from upde.parameters.layout import Layout

TRUST = 0.05
"""The error that is assumed in each equation, relative to the typical change between snapshots."""

LEAST_CHANGE = 0.02
"""That change is taken as at least this share of the states, or a series at rest would count as exact."""

TESTED_MODES = 3
"""The test functions fade above this mode, where smoothing and the trapezoid rule both go wrong."""


class WeakForm(DataTerm):
    """½ |u(t + h) − u(t) − h × (mean of rhs at both ends)|², tested against smooth functions.

    `u` are all smoothed states, and `channels` those of the series.
    """

    def __init__(self, layout: Layout, channels: Sequence[Channel], u: Tensor) -> None:
        self.layout, self.channels, self.u, grid = layout, channels, u, layout.model.grid
        self._filter = 1 / (1 - grid.laplacian_symbol * (max(grid.lengths) / (2 * math.pi * TESTED_MODES)) ** 2)
        changes = torch.cat([self._changes(channel).flatten() for channel in channels])
        self._error = TRUST * float(changes.square().mean().sqrt() + LEAST_CHANGE * u.square().mean().sqrt())

    def as_trusted_as_it_fits(self, values: Tensor) -> "WeakForm":
        """With the error that the equations have at these values (1, n), if that is larger than was assumed."""
        equations = sum(self._changes(channel).numel() for channel in self.channels)
        independent = equations * float(self._filter.square().mean())
        other = copy.copy(self)
        other._error *= max(1.0, math.sqrt(2 * float(self.value(values)) / independent))
        return other

    def _tested(self, f: Tensor) -> Tensor:
        grid = self.layout.model.grid
        return grid.from_modes(grid.to_modes(f) * self._filter)

    def _changes(self, channel: Channel) -> Tensor:
        return self._tested(self.u[channel.states].unflatten(0, (-1, channel.firsts.step)).diff(dim=1))

    def _integrated(self, rates: Tensor, channel: Channel) -> Tensor:
        """The trapezoid rule over each interval, for rates (..., states, *state_shape), as flat weighted residuals."""
        assert channel.series is not None
        model = self.layout.model
        axis, lengths = (
            -len(model.state_shape) - 1,
            model.grid.tensor(self.layout.series[channel.series[0]].times).diff(),
        )
        rates = rates.unflatten(axis, (-1, channel.firsts.step))
        ends = rates.narrow(axis, 0, len(lengths)) + rates.narrow(axis, 1, len(lengths))
        return self._tested(ends * model.field(lengths / 2)).flatten(axis - 1) / self._error

    def _equations(self, values: Tensor, channel: Channel) -> Tensor:
        model, tables = self.layout.model, self.layout.tables(values, channel.states)
        predicted = self._integrated(model.rhs(model.spread(self.u[None, channel.states], tables), tables), channel)
        return predicted - self._changes(channel).flatten() / self._error

    def value(self, values: Tensor) -> Tensor:
        return torch.cat([self._equations(values, channel) for channel in self.channels], dim=1).square().sum(-1) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        layout, total = self.layout, Normal.zeros(values, directions)
        for channel in self.channels:
            u, tables = self.u[None, channel.states], layout.tables(values, channel.states)
            changes = layout.changes(values, layout.of_tables(directions), channel.states)
            jacobian = torch.cat(
                [self._integrated(layout.model.rhs_sensitivity(u, tables, c), channel) for c in changes]
            )
            rows = torch.arange(len(jacobian), device=jacobian.device)
            total.accumulate(Normal.of(self._equations(values, channel), jacobian.transpose(0, 1)), rows=rows)
        return total
