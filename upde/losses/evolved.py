"""The forward map to the snapshots of a time series: shooting, with tangents carried through the time steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.analysis.evolution import spectral_stepper
from upde.errors import ConvergenceError
from upde.models import Tables
from upde.numerics.derivatives import linearize_batched
from upde.parameters.arrangement import Series
from upde.parameters.layout import Layout

MAX_STEPS = 8192
"""Beyond this, one Jacobian takes minutes."""

ACCURACY = 3e-4
"""The relative change of the snapshots at which halving the step stops. The error left is about a sixteenth."""

TINY = 1e-7
"""An evolved density below this share of its maximum is rounding and truncation error."""


@dataclass(frozen=True)
class EvolvedStates:
    """The snapshots of the series `index`, from its learned first state, in about `steps` equal steps.

    With `restarts`, the states of all profiles, this is multiple shooting: each interval after the first begins at the
    given state, so that errors cannot grow along the series. Snapshots at `later` times follow the observed ones.
    """

    layout: Layout
    index: int
    steps: int = 8
    restarts: Tensor | None = None
    later: tuple[float, ...] = ()

    @property
    def _series(self) -> Series:
        observed = self.layout.series[self.index]
        return replace(observed, times=observed.times + self.later)

    def extended(self, time: float) -> "EvolvedStates":
        """With one more snapshot at a later time, and steps as long as before."""
        times = self._series.times
        steps = math.ceil(self.steps * (time - times[0]) / (times[-1] - times[0]))
        return replace(self, steps=min(steps, MAX_STEPS), later=(*self.later, time))

    @property
    def _first(self) -> slice:
        """The first state, whose tables hold for the whole series."""
        return slice(self._series.states.start, self._series.states.start + 1)

    @torch.no_grad()
    def calibrated(self, values: Tensor) -> "EvolvedStates":
        """With the steps that these values (1, n) need. The search begins two halvings below the present ones."""
        trial = replace(self, steps=max(4, self.steps // 4))
        coarse = trial.snapshots(values)
        while trial.steps < MAX_STEPS:
            trial = replace(self, steps=2 * max(trial.steps, len(self._series.times)))
            fine = trial.snapshots(values)
            if (fine - coarse).abs().max() < ACCURACY * fine.abs().max():
                return trial
            coarse = fine
        raise ConvergenceError(
            f"A time series needs over {MAX_STEPS:,} steps. Give its late snapshots as steady profiles."
        )

    def snapshots(self, values: Tensor) -> Tensor:
        """The states (batch, times, *state_shape)."""
        model, tables = self.layout.model, self.layout.tables(values, self._first)
        first = self._initial_state(self._initial_values(values))
        return self._march(first[None], tables, lambda stack: model.rhs(stack[0], tables)[None])[0]

    def levels(self, values: Tensor) -> Tensor:
        return self._levels(self.snapshots(values))

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        model, tables = self.layout.model, self.layout.tables(values, self._first)
        first, by_initial = self._initial_tangents(values, directions)
        by_terms = first.new_zeros(sum(own.shape[1] for own in directions[: len(self.layout.terms)]), *first.shape)
        changes = _aligned(self.layout.changes(values, directions, self._first), len(by_terms) + len(by_initial))

        def rhs(stack: Tensor) -> Tensor:
            u, tangents = stack[0], stack[1:]
            return torch.cat([model.rhs(u, tables)[None], model.rhs_derivative(u, tables, tangents, changes)])

        stack = self._march(torch.cat([first[None], by_terms, by_initial]), tables, rhs)
        u, moves = stack[0], stack[1:]
        if model.unit_mass:
            moves = moves * (u > 0) / self._positive(u)
        return self._levels(u), moves.flatten(3)

    def _positive(self, u: Tensor) -> Tensor:
        return u.clamp_min(0) + TINY * u.amax(self.layout.model.grid.axes, keepdim=True)

    def _levels(self, u: Tensor) -> Tensor:
        return (self._positive(u).log() if self.layout.model.unit_mass else u).flatten(2)

    def _initial_values(self, values: Tensor) -> Tensor:
        shares = self.layout.split(values)
        return torch.cat([shares[field.name] for field in self.layout.initial[self.index]], dim=-1)

    def _initial_state(self, own: Tensor) -> Tensor:
        """(..., 1, *state_shape), from the values of all its species."""
        model, fields = self.layout.model, self.layout.initial[self.index]
        species = [field.field(share) for field, share in zip(fields, own.chunk(len(fields), dim=-1), strict=True)]
        return torch.stack(species, dim=own.ndim - 1).reshape(*own.shape[:-1], 1, *model.state_shape)

    def _initial_tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The first state, and its changes along its own directions."""
        own, places = self._initial_values(values), self.layout.initial_places(self.index)
        size = self.layout.model.grid.size
        moves = [
            pad(directions[place].transpose(0, 1), (before * size, (len(places) - 1 - before) * size))
            for before, place in enumerate(places)
        ]
        return self._initial_state(own), linearize_batched(self._initial_state, own)(torch.cat(moves))

    def _march(self, stack: Tensor, tables: Tables, rhs: Callable[[Tensor], Tensor]) -> Tensor:
        """`stack` is (1 + tangents, batch, 1, *state_shape). Returns the same with the times along the third axis."""
        times, step = self._series.times, spectral_stepper(self.layout.model, tables, rhs)
        snapshots = [stack]
        for place, (begin, end) in enumerate(pairwise(times)):
            if self.restarts is not None and place > 0:
                stack = torch.zeros_like(stack)
                stack[0] = self.restarts[self._series.states.start + place]
            interval = float(f"{end - begin:.12g}")  # Equal intervals then share the stepper's coefficients.
            count = max(1, math.ceil(self.steps * interval / (times[-1] - times[0]) - 1e-9))
            for _ in range(count):
                stack = step(stack, interval / count)
            snapshots.append(stack)
        return torch.cat(snapshots, dim=2)


def _aligned(changes: Sequence[Tables], count: int) -> dict[str, Tensor]:
    """Each term's changes in its own rows among `count` tangents, and zero in the others."""
    aligned, first = {}, 0
    for name, change in (pair for own in changes for pair in own.items()):
        aligned[name] = change.new_zeros(count, *change.shape[1:])
        aligned[name][first : first + len(change)] = change
        first += len(change)
    return aligned
