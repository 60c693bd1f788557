"""The forward map to the snapshots of time series: shooting, with tangents carried through the time steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from upde.losses.stepping import StepPlan
from upde.models import Tables
from upde.numerics.derivatives import linearize_batched
from upde.parameters.layout import Layout

TINY = 1e-7
"""An evolved density below this share of its maximum is rounding and truncation error."""


@dataclass(frozen=True)
class EvolvedStates:
    """The snapshots at `times` of the series whose first states are `firsts`, from the levels `start` (series, size).

    With `restarts`, the states (series, times, *state_shape), this is multiple shooting: each interval after the first
    begins at the given state, so that errors cannot grow along the series.

    The tangents are those of the terms, and then those of a first state's coefficients, each series having its own.
    """

    layout: Layout
    firsts: slice
    times: tuple[float, ...]
    start: Tensor
    stepping: StepPlan
    restarts: Tensor | None = None

    @property
    def coefficients(self) -> Tensor:
        """Those of the first states, (series, count)."""
        return self.layout.first.coefficients(self.start)

    @cached_property
    def first_states(self) -> Tensor:
        """(series, *state_shape)."""
        return self._first_state(self.coefficients)

    def _first_state(self, coefficients: Tensor) -> Tensor:
        return self.layout.first.state(coefficients, self.start)

    @torch.no_grad()
    def needed_stepping(self, values: Tensor, tol: float) -> StepPlan:
        """The steps that these values (1, n) need. Their relative error stays within `tol`."""
        model, tables = self.layout.model, self.layout.tables(values, self.firsts)
        later = [None if self.restarts is None else self.restarts[None, :, i] for i in range(1, len(self.times) - 1)]
        plan = StepPlan.of(model, tables, [self.first_states[None], *later], self.times, tol)
        return self.stepping if self.stepping.resembles(plan) else plan

    def snapshots(self, values: Tensor) -> Tensor:
        """The states (batch, series, times, *state_shape)."""
        model, tables = self.layout.model, self.layout.tables(values, self.firsts)
        first = self.first_states.expand(1, len(values), -1, *model.state_shape)
        return self._march(first, tables, None)[0]

    def levels(self, values: Tensor) -> Tensor:
        return self._levels(self.snapshots(values))

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        model, tables = self.layout.model, self.layout.tables(values, self.firsts)
        first, count = self._first_tangents(), sum(of_unknown.shape[1] for of_unknown in directions)
        stack = torch.cat([first[:1], first.new_zeros(count, *first.shape[1:]), first[1:]])
        changes = _aligned(self.layout.changes(values, directions, self.firsts), len(stack) - 1) if count else {}
        stack = self._march(stack[:, None].expand(-1, len(values), *first.shape[1:]), tables, changes)
        u, moves = stack[0], stack[1:]
        if model.unit_mass:
            moves = moves * (u > 0) / self._positive(u)
        return self._levels(u), moves.flatten(2, 3).flatten(3)

    def _first_tangents(self) -> Tensor:
        """The first states, and then their changes with each coefficient: (1 + count, series, *state_shape)."""
        coefficients = self.coefficients
        first = self.first_states[None]
        if not coefficients.shape[1]:
            return first
        units = torch.diag(torch.ones_like(coefficients[0]))[:, None].expand(-1, *coefficients.shape)
        return torch.cat([first, linearize_batched(self._first_state, coefficients)(units)])

    def _positive(self, u: Tensor) -> Tensor:
        """The first states are exact, and must give their coefficients back."""
        floor = TINY * u.amax(self.layout.model.grid.axes, keepdim=True)
        floor = torch.cat([1e-290 * floor[:, :, :1], floor[:, :, 1:]], dim=2)
        return u.clamp_min(0) + floor

    def _levels(self, u: Tensor) -> Tensor:
        return (self._positive(u).log() if self.layout.model.unit_mass else u).flatten(1, 2).flatten(2)

    def _march(self, stack: Tensor, tables: Tables, changes: Tables | None) -> Tensor:
        """`stack` is (1 + tangents, batch, series, *state_shape). Returns the same with the times after the series."""
        advance, snapshots = self.stepping.propagator(self.layout.model, tables, changes), [stack]
        for place, (begin, end) in enumerate(pairwise(self.times)):
            if self.restarts is not None and place > 0:
                stack = torch.zeros_like(stack)
                stack[0] = self.restarts[:, place]
            snapshots.append(stack := advance(stack, place, end - begin))
        return torch.stack(snapshots, dim=3)


def _aligned(changes: Sequence[Tables], count: int) -> dict[str, Tensor]:
    """Each unknown's changes in its own rows among `count` tangents, and zero in the others."""
    aligned: dict[str, Tensor] = {}
    first = 0
    for name, change in (pair for of_unknown in changes for pair in of_unknown.items()):
        rows = change.new_zeros(count, *change.shape[1:])
        rows[first : first + len(change)] = change
        aligned[name] = aligned[name] + rows if name in aligned else rows
        first += len(change)
    return aligned
