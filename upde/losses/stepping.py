"""The time steps of a fit. They are fixed while it descends, so that its loss is smooth, and carry tangents along."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from upde.analysis.evolution import dopri5
from upde.analysis.flows import flow_of, stack_rates
from upde.analysis.implicit import ImplicitSteps, implicit_step
from upde.errors import ConvergenceError
from upde.models import Model, Tables

MAX_STEPS = 8192
"""Beyond this, one Jacobian takes minutes."""

ACCURACY = 3e-4
"""Halving a spectral step stops once the snapshots change by under this share, however precise the data are. The error
left is about a sixteenth of that.
"""

EXPLICIT_TOLERANCE = 1e-7
"""torchdiffeq chooses its steps anew each time, so their error must be too small for a descent to notice."""

OUTGROWN, LEAST_SPLIT = 4.0, 1e-3
"""A planned step is split where its error is so many times the tolerance, and at least this share of the state."""

OVERFLOW_STEPS = 384
"""A series that overflows with so many explicit steps is stiff or blows up. If stiff, as many implicit ones do."""

ALIKE = (0.66, 1.5)
"""The tolerance has room for the threefold error of two thirds of the steps, and half as many again cost little."""

Advance = Callable[[Tensor, int, float], Tensor]
"""Takes a state and its tangents through the interval of some place and length."""


class Stepping(Protocol):
    """How to get from one snapshot to the next."""

    def advance(self, model: Model, tables: Tables, changes: Tables | None) -> Advance:
        """For stacks (1 + tangents, *batch, *state_shape) along these `changes`. One that fails is NaN."""


@dataclass(frozen=True)
class Spectral:
    """Equal steps of at most this `length`."""

    length: float

    @classmethod
    def needed(
        cls,
        snapshots: Callable[[Stepping], Tensor],
        times: Sequence[float],
        tol: float,
        before: Stepping,
        *,
        may_give_up: bool,
    ) -> "Spectral | None":
        """By halving, from two doublings above the steps `before`, until the snapshots change by under `tol`.

        If it `may_give_up`, it returns None for a series that keeps overflowing.
        """
        duration = times[-1] - times[0]
        steps = max(4, round(duration / before.length) // 4) if isinstance(before, Spectral) else 4
        coarse = snapshots(cls(duration / steps))
        while steps < MAX_STEPS:
            steps = 2 * max(steps, len(times))
            fine = snapshots(trial := cls(duration / steps))
            if (fine - coarse).abs().max() < max(tol, ACCURACY) * fine.abs().max():
                return trial
            if may_give_up and steps >= OVERFLOW_STEPS and not fine.isfinite().all():
                return None
            coarse = fine
        raise ConvergenceError(
            f"A time series needs over {MAX_STEPS:,} steps. Give its late snapshots as steady profiles."
        )

    def advance(self, model: Model, tables: Tables, changes: Tables | None) -> Advance:
        flow = flow_of(model, tables, changes)

        def advance(stack: Tensor, place: int, interval: float) -> Tensor:
            interval = float(f"{interval:.12g}")  # Equal intervals then share the stepper's coefficients.
            count = min(max(1, math.ceil(interval / self.length - 1e-9)), MAX_STEPS)
            return flow.advance(stack, interval / count, count)

        return advance


@dataclass(frozen=True)
class Implicit:
    """Rosenbrock steps of these `lengths` in each interval. A further interval has the longest of the last one.

    They were planned for the tolerance `tol`. Far from the values of that plan, a step could be unstable, and is split.
    """

    lengths: Sequence[Sequence[float]]
    tol: float

    @classmethod
    def needed(
        cls,
        model: Model,
        tables: Tables,
        starts: Sequence[Tensor | None],
        times: Sequence[float],
        tol: float,
        most: int,
    ) -> "Implicit":
        """Those of an adaptive run that tries at `most` so many.

        Each interval begins at its entry in `starts`, or else where the last one ended.
        """
        steps, lengths, u = ImplicitSteps(model, tables, tol, most), [], starts[0]
        for start, (begin, end) in zip(starts, pairwise(times), strict=True):
            u = u if start is None else start
            assert u is not None
            u = steps.advance(u, begin, end)
            rest = end - begin - sum(steps.taken)  # What a settled state skipped.
            lengths.append([*steps.taken, rest] if rest > 1e-9 * (end - begin) else steps.taken)
        return cls(lengths, tol)

    def unless_like(self, before: Stepping) -> Stepping:
        """The steps `before` instead, if they are about as many. What was computed with them then stays valid."""
        if not isinstance(before, Implicit):
            return self
        ratios = [len(old) / len(new) for old, new in zip(before.lengths, self.lengths, strict=True)]
        return before if min(ratios) >= ALIKE[0] and np.mean(ratios) <= ALIKE[1] else self

    def advance(self, model: Model, tables: Tables, changes: Tables | None) -> Advance:
        rhs = stack_rates(model, tables, changes)

        def advance(stack: Tensor, place: int, interval: float) -> Tensor:
            count = min(math.ceil(interval / max(self.lengths[-1])), MAX_STEPS)
            for length in self.lengths[place] if place < len(self.lengths) else [interval / count] * count:
                stack = implicit_step(model, tables, rhs, stack, length, max(OUTGROWN * self.tol, LEAST_SPLIT))
            return stack

        return advance


@dataclass(frozen=True)
class Explicit:
    """torchdiffeq's adaptive steps, where nothing is stiff."""

    def advance(self, model: Model, tables: Tables, changes: Tables | None) -> Advance:
        rhs = stack_rates(model, tables, changes)

        def advance(stack: Tensor, place: int, interval: float) -> Tensor:
            try:
                return dopri5(rhs, stack, stack.new_tensor([interval]), EXPLICIT_TOLERANCE, max_steps=MAX_STEPS)[0]
            except ConvergenceError:
                return stack * torch.nan

        return advance
