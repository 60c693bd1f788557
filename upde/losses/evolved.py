"""Evolve the model through a time series, and differentiate that evolution by carrying tangents along."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.analysis.evolution import spectral_stepper
from upde.errors import ConvergenceError
from upde.parameters.layout import Unknowns

MAX_STEPS = 8192
ACCURACY = 3e-4
"""The relative change of the snapshots at which halving the step stops. The error left is about a sixteenth."""


@dataclass(frozen=True)
class Shooting:
    """Each series' snapshots, from its learned initial state, in about `steps` equal steps.

    With `restarts`, the states of all profiles, this is multiple shooting: each interval after the first begins at the
    given state, so that errors cannot grow along the series.
    """

    unknowns: Unknowns
    steps: tuple[int, ...]
    restarts: Tensor | None = None

    @classmethod
    def of(cls, unknowns: Unknowns) -> "Shooting":
        """With few steps, to be `calibrated`."""
        return cls(unknowns, (8,) * len(unknowns.series))

    def states(self, values: Tensor, index: int) -> Tensor:
        """The snapshots (batch, times, *state_shape) of one series."""
        model, tables = self.unknowns.model, self._tables(values, index)
        first = self.unknowns.initial_state(values, index)[:, None]
        return self._march(first[None], tables, index, lambda w: model.rhs(w[0], tables)[None])[0]

    def tangents(self, values: Tensor, directions: Sequence[Tensor], index: int) -> tuple[Tensor, Tensor]:
        """The snapshots, and their derivatives along the directions of the model's terms and of the initial state."""
        unknowns, model, tables = self.unknowns, self.unknowns.model, self._tables(values, index)
        first, moved = (
            v.unsqueeze(-len(model.state_shape) - 1) for v in unknowns.initial_changes(values, directions, index)
        )
        parts = [
            pair for change in unknowns.changes(values, directions, self._leader(index)) for pair in change.items()
        ]
        count, changes, place = sum(len(change) for _, change in parts) + len(moved), {}, 0
        for name, change in parts:
            changes[name] = change.new_zeros(count, *change.shape[1:])
            changes[name][place : place + len(change)] = change
            place += len(change)

        def rhs(w: Tensor) -> Tensor:
            return torch.cat([model.rhs(w[0], tables)[None], model.rhs_derivative(w[0], tables, w[1:], changes)])

        both = self._march(torch.cat([first[None], first.new_zeros(place, *first.shape), moved]), tables, index, rhs)
        return both[0], both[1:]

    def calibrated(self, values: Tensor) -> "Shooting":
        """With the steps that these values (1, n) need."""
        steps = list(self.steps)
        for index in range(len(steps)):
            steps[index], coarse = max(4, steps[index] // 4), None
            while True:
                fine = replace(self, steps=tuple(steps)).states(values, index)
                if coarse is not None and (fine - coarse).abs().max() < ACCURACY * fine.abs().max():
                    break
                if steps[index] >= MAX_STEPS:
                    raise ConvergenceError(
                        f"A time series needs over {MAX_STEPS:,} steps. Give its late snapshots as steady profiles."
                    )
                steps[index], coarse = max(2 * steps[index], 2 * len(self.unknowns.series[index].times)), fine
        return replace(self, steps=tuple(steps))

    def _leader(self, index: int) -> slice:
        first = self.unknowns.series[index].states.start
        return slice(first, first + 1)

    def _tables(self, values: Tensor, index: int) -> dict[str, Tensor]:
        return self.unknowns.tables(values, self._leader(index))

    def _march(self, w: Tensor, tables: dict[str, Tensor], index: int, rhs: Callable[[Tensor], Tensor]) -> Tensor:
        """w is (1 + tangents, batch, 1, *state_shape). Returns the same with the times along the third axis."""
        series, step = self.unknowns.series[index], spectral_stepper(self.unknowns.model, tables, rhs)
        span, snapshots = series.times[-1] - series.times[0], [w]
        for place in range(1, len(series.times)):
            if self.restarts is not None and place > 1:
                w = torch.zeros_like(w)
                w[0] = self.restarts[series.states.start + place - 1]
            interval = float(f"{series.times[place] - series.times[place - 1]:.12g}")
            count = max(1, math.ceil(self.steps[index] * interval / span - 1e-9))
            for _ in range(count):
                w = step(w, interval / count)
            snapshots.append(w)
        return torch.cat(snapshots, dim=2)
