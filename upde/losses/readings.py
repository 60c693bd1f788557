"""The forward map to readings: the series evolve by fixed steps, and each reading is interpolated between those."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.analysis.implicit import Rosenbrock, implicit_step
from upde.analysis.step_control import StepControl
from upde.expressions.duals import Dual
from upde.expressions.posing import Posing
from upde.expressions.program import Program
from upde.losses.evolved import align_changes
from upde.losses.stepping import LEAST_SPLIT, OUTGROWN
from upde.losses.term import direction_count
from upde.measurement.readouts import Readout
from upde.numerics.derivatives import linearize_batched
from upde.parameters.initial import InitialStates
from upde.parameters.layout import Layout
from upde.terms.tables import Tables

KNOTS = 4
"""A reading lies on the cubic through the states at so many ends of steps. That is as accurate as the steps are."""
LEAST_STEPS, MOST_STEPS = 6, 1500
"""Enough to interpolate between; and few enough that a plan for a wild trial fails within seconds."""


class _Contribution(NamedTuple):
    """What the state at one knot adds to some flat `readings`: its `entries` (readings, k) times `weight`."""

    readings: Tensor
    entries: Tensor
    weight: Tensor


@dataclass(frozen=True, eq=False)
class Schedule:
    """Time steps between these `knots`, which were planned for the tolerance `tol`."""

    knots: tuple[float, ...] = ()
    tol: float = 0.0

    def interpolation(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """For each time, the first of its `KNOTS` knots, and their weights (..., KNOTS)."""
        knots = times.new_tensor(self.knots)
        first = (torch.searchsorted(knots, times.contiguous()) - KNOTS // 2).clamp(0, len(knots) - KNOTS)
        nodes = knots[first[..., None] + torch.arange(KNOTS, device=times.device)]
        factors = (times[..., None, None] - nodes[..., None, :]) / (nodes[..., None] - nodes[..., None, :])
        return first, torch.where(torch.eye(KNOTS, dtype=torch.bool, device=times.device), 1, factors).prod(-1)


@dataclass(frozen=True, eq=False)
class ReadingsMap:
    """The expected values of some `readouts`, for the series that are these `states` of the layout.

    The species at the places `measured` begin at the `initial` states, and the others as the equation says. Readings
    beyond the `schedule` are expected to be 0. Tangents are along the unknowns' directions, and then along each series'
    own coefficients.
    """

    layout: Layout
    states: slice
    readouts: Sequence[Readout]
    measured: Sequence[int]
    initial: InitialStates
    schedule: Schedule

    @cached_property
    def _posing(self) -> Posing:
        assert self.layout.model.posing is not None
        return self.layout.model.posing

    @cached_property
    def _observations(self) -> Program:
        return self._posing.program([self._posing.measured_by(readout.column) for readout in self.readouts])

    def _sizes(self, readout: Readout) -> tuple[int, ...]:
        shape = self.layout.model.grid.shape
        return (1,) * len(shape) if self._posing.measured_by(readout.column).is_uniform else shape

    @cached_property
    def _contributions(self) -> list[list[_Contribution]]:
        """By readout, and by knot."""
        found = []
        for readout in self.readouts:
            first, weights = self.schedule.interpolation(readout.times.flatten())
            counted = (readout.present & (readout.times <= self.schedule.knots[-1])).flatten()
            series = torch.arange(len(readout.y), device=first.device)[:, None, None]
            index = (readout.stencil.index + series * math.prod(self._sizes(readout))).flatten(0, 1)
            in_space = readout.stencil.weight.flatten(0, 1)
            by_knot = []
            for knot in range(len(self.schedule.knots)):
                rows = (counted & (first <= knot) & (knot < first + KNOTS)).nonzero()[:, 0]
                by_knot.append(
                    _Contribution(rows, index[rows], in_space[rows] * weights[rows, knot - first[rows], None])
                )
            found.append(by_knot)
        return found

    def _whole_states(self, coefficients: Tensor) -> Tensor:
        """The measured species at their places, and zeros for the others."""
        model = self.layout.model
        zeros = coefficients.new_zeros(*coefficients.shape[:-1], *model.state_shape)
        if not self.measured:
            return zeros
        fields = self.initial.states(coefficients).expand(*coefficients.shape[:-1], *[-1] * len(model.state_shape))
        places = torch.tensor(self.measured, device=zeros.device)
        return zeros.index_copy(-model.grid.dims - 1, places, fields) if model.species else fields

    def first_states(self, values: Tensor, coefficients: Tensor) -> Tensor:
        """The states (batch, series, *state_shape) at the start, for coefficients ([batch,] series, count)."""
        states = self._whole_states(coefficients)
        states = states.expand(len(values), -1, *self.layout.model.state_shape)
        return self._posing.complete(Dual(states), self.layout.tables(values, self.states)).value

    def plan(self, values: Tensor, coefficients: Tensor, start: float, end: float, tol: float) -> Schedule:
        """The steps that these values (1, n) need. Raises `ConvergenceError` if they are too many."""
        tables = self.layout.tables(values, self.states)
        control = StepControl(Rosenbrock(self.layout.model, tables, tol, end - start), MOST_STEPS)
        u = self.first_states(values, coefficients)
        knots = [start]
        for begin, stop in pairwise(np.linspace(start, end, LEAST_STEPS + 1).tolist()):
            u = control.advance(u, begin, stop)
            reached = (begin + np.cumsum(control.taken)).tolist()
            knots += [*(time for time in reached if stop - time > 1e-9 * (end - start)), stop]
        return Schedule(tuple(knots), tol)

    def _march(self, stack: Tensor, tables: Tables, changes: Tables | None) -> Iterator[Tensor]:
        rates = self.layout.model.bind_rates(tables, changes)
        yield stack
        for begin, end in pairwise(self.schedule.knots):
            yield (
                stack := implicit_step(rates, stack, begin, end - begin, max(OUTGROWN * self.schedule.tol, LEAST_SPLIT))
            )

    def trajectory(self, values: Tensor, coefficients: Tensor, times: Tensor) -> Tensor:
        """The states (series, times, *state_shape) for values (1, n)."""
        first = self.first_states(values, coefficients)[None]
        states = torch.stack(
            [stack[0, 0] for stack in self._march(first, self.layout.tables(values, self.states), None)]
        )
        knots, weights = self.schedule.interpolation(times)
        nearby = states[knots[:, None] + torch.arange(KNOTS, device=times.device)]
        return torch.einsum("tk,tks...->st...", weights, nearby)

    def expected(
        self, values: Tensor, coefficients: Tensor, directions: Sequence[Tensor] | None = None
    ) -> list[Tensor]:
        """For each readout, a stack (1 + tangents, batch, series, n) of its expected values and their tangents."""
        tables = self.layout.tables(values, self.states)
        stack, changes = self.first_states(values, coefficients)[None], None
        if directions is not None:
            stack, changes = self._with_tangents(values, coefficients, directions)
        return self._read(self._march(stack, tables, changes), stack.shape[:2], tables, changes)

    def last_states(self, values: Tensor, coefficients: Tensor, directions: Sequence[Tensor]) -> Tensor:
        """The states at the end of the schedule with their tangents, (1 + tangents, series, *state_shape)."""
        stack, changes = self._with_tangents(values, coefficients, directions)
        return deque(self._march(stack, self.layout.tables(values, self.states), changes), maxlen=1)[0][:, 0]

    def unchanged(self, values: Tensor, coefficients: Tensor) -> list[Tensor]:
        """Each readout's values (batch, series, n) if the states stayed as they began."""
        stack = self.first_states(values, coefficients)[None]
        stacks = [stack] * len(self.schedule.knots)
        return [read[0] for read in self._read(stacks, stack.shape[:2], self.layout.tables(values, self.states), None)]

    def _read(
        self, stacks: Iterable[Tensor], batch: Sequence[int], tables: Tables, changes: Tables | None
    ) -> list[Tensor]:
        """Add up what the stack at each knot contributes to the readings. `batch` is its first two dimensions."""
        grid = self.layout.model.grid
        observe = self._observations.bind(tables, changes)
        totals = [readout.y.new_zeros(*batch, readout.y.numel()) for readout in self.readouts]
        for knot, (time, stack) in enumerate(zip(self.schedule.knots, stacks, strict=True)):
            fields = observe(Dual(stack[0], None if changes is None else stack[1:]), grid.field(grid.tensor(time)))
            for total, field, readout, by_knot in zip(totals, fields, self.readouts, self._contributions, strict=True):
                rows, entries, weight = by_knot[knot]
                for part, of_field in zip((total[:1], total[1:]), field, strict=True):
                    if of_field is not None and len(rows):
                        flat = of_field.expand(*part.shape[:2], len(readout.y), *self._sizes(readout)).flatten(2)
                        part.index_add_(-1, rows, (flat[..., entries] * weight).sum(-1))
        return [total.unflatten(-1, readout.y.shape) for total, readout in zip(totals, self.readouts, strict=True)]

    def _with_tangents(
        self, values: Tensor, coefficients: Tensor, directions: Sequence[Tensor]
    ) -> tuple[Tensor, Tables]:
        """The first stack, and the changes of the tables along its tangents."""
        states = self._whole_states(coefficients)
        tangents = [states.new_zeros(direction_count(directions), *states.shape)]
        if count := coefficients.shape[-1]:
            units = torch.diag(coefficients.new_ones(count))[:, None].expand(-1, *coefficients.shape)
            tangents.append(linearize_batched(self._whole_states, coefficients)(units))
        along = torch.cat(tangents)[:, None].expand(-1, len(values), *states.shape)
        changes = align_changes(self.layout.changes(values, directions, self.states), len(along))
        first = self._posing.complete(
            Dual(states.expand_as(along[0]), along), self.layout.tables(values, self.states), changes
        )
        assert first.tangent is not None
        return torch.cat([first.value[None], first.tangent]), changes
