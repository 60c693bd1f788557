"""The forward map to the snapshots of time series: shooting, with tangents carried through the time steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from upde.losses.stepping import StepPlan
from upde.losses.term import direction_count
from upde.measurement.links import link_of
from upde.models import Tables
from upde.numerics.derivatives import linearize_batched
from upde.parameters.initial import InitialStates
from upde.parameters.layout import Layout

TINY = 1e-7
"""An evolved density below this share of its maximum is rounding and truncation error."""


@dataclass(frozen=True)
class EvolvedStates:
    """The snapshots at `times` of some series, whose `first_states` are these among the layout's.

    They evolve from the `initial` states with these `coefficients` (series, count), by the steps of the `plan`.
    With `restarts`, the states (series, times, *state_shape), this is multiple shooting: each interval after the first
    begins at the given state, so that errors cannot grow along the series.

    The tangents are those along the unknowns' directions, and then those along each series' own coefficients.
    """

    layout: Layout
    first_states: slice
    times: tuple[float, ...]
    initial: InitialStates
    coefficients: Tensor
    plan: StepPlan
    restarts: Tensor | None = None

    @torch.no_grad()
    def needed_plan(self, values: Tensor, tol: float) -> StepPlan:
        """The steps that these values (1, n) need. Their relative error stays within `tol`."""
        tables = self.layout.tables(values, self.first_states)
        later = [None if self.restarts is None else self.restarts[None, :, i] for i in range(1, len(self.times) - 1)]
        starts = [self.initial.states(self.coefficients)[None], *later]
        return StepPlan.of(self.layout.model, tables, starts, self.times, tol)

    def levels(self, values: Tensor) -> Tensor:
        model = self.layout.model
        tables = self.layout.tables(values, self.first_states)
        stack = self.initial.states(self.coefficients).expand(1, len(values), -1, *model.state_shape)
        return self._levels(self._march(stack, tables, None)[0])

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        tables = self.layout.tables(values, self.first_states)
        count = direction_count(directions)
        initial = self.initial.states(self.coefficients)
        stack = torch.cat([initial[None], initial.new_zeros(count, *initial.shape), *self._initial_tangents()])
        changes = (
            align_changes(self.layout.changes(values, directions, self.first_states), len(stack) - 1) if count else {}
        )
        stack = self._march(stack[:, None].expand(-1, len(values), *initial.shape), tables, changes)
        u = stack[0]
        tangents = link_of(self.layout.model).tangents_of_solution(u, self._floor(u), stack[1:])
        return self._levels(u), tangents.flatten(2, 3).flatten(3)

    def _initial_tangents(self) -> list[Tensor]:
        """The initial states' derivatives (count, series, *state_shape) by their coefficients, if they have any."""
        if not self.coefficients.shape[1]:
            return []
        units = torch.diag(torch.ones_like(self.coefficients[0]))[:, None].expand(-1, *self.coefficients.shape)
        return [linearize_batched(self.initial.states, self.coefficients)(units)]

    def _floor(self, u: Tensor) -> Tensor:
        """The error of snapshots (batch, series, times, …). The first has none, and must give its coefficients back."""
        floor = TINY * u.amax(self.layout.model.grid.axes, keepdim=True)
        return torch.cat([1e-290 * floor[:, :, :1], floor[:, :, 1:]], dim=2)

    def _levels(self, u: Tensor) -> Tensor:
        return link_of(self.layout.model).of_solution(u, self._floor(u)).flatten(1, 2).flatten(2)

    def _march(self, stack: Tensor, tables: Tables, changes: Tables | None) -> Tensor:
        """`stack` is (1 + tangents, batch, series, *state_shape). Returns the same with the times after the series."""
        advance = self.plan.propagator(self.layout.model, tables, changes)
        snapshots = [stack]
        for place, (begin, end) in enumerate(pairwise(self.times)):
            if self.restarts is not None and place > 0:
                stack = torch.zeros_like(stack)
                stack[0] = self.restarts[:, place]
            snapshots.append(stack := advance(stack, place, begin, end - begin))
        return torch.stack(snapshots, dim=3)


def align_changes(changes: Sequence[Tables], count: int) -> dict[str, Tensor]:
    """Each unknown's changes in its own rows among `count` tangents, and zero in the others."""
    aligned: dict[str, Tensor] = {}
    first = 0
    for name, change in (pair for of_unknown in changes for pair in of_unknown.items()):
        rows = change.new_zeros(count, *change.shape[1:])
        rows[first : first + len(change)] = change
        aligned[name] = aligned[name] + rows if name in aligned else rows
        first += len(change)
    return aligned
