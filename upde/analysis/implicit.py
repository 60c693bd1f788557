"""Rosenbrock steps of a model: one of a given length, or as many as a tolerance needs."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from upde import progress
from upde.analysis.stiff import StiffPart, stiff_part
from upde.errors import ConvergenceError
from upde.models import Model, Tables
from upde.numerics.rosenbrock import GAMMA, ORDER, Map, rosenbrock

MAX_STEPS = 200_000

MAX_SPLITS = 4
"""A trial that needs over 16 times the planned steps is far from any that a fit would accept."""

SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.85, 0.2, 5.0
"""The next step aims a little under the tolerance, and differs from the last by a factor within these."""

SHORTEST_STEP = 1e-13
"""As a share of the time since the last output, where less rounds off."""

SHORTEST_FIRST_STEP = 1e-30
"""As a share of the time to the next output. A sharp front needs very short first steps, but none this short."""

OF_CHANGE, ROUNDING = 0.05, 1e-11
"""A step's error must also be under this share of its change, down to this share of the state.

Otherwise a long implicit step would damp a small disturbance that should grow.
"""

STRIDING, AT_REST = 1e4, 1e-14
"""A state has settled once steps are so many times its fastest relaxation, and its rate of change is rounding error."""


def implicit_step(
    model: Model,
    tables: Tables,
    rhs: Map,
    stack: Tensor,
    length: float,
    limit: float = math.inf,
    splits: int = MAX_SPLITS,
) -> Tensor:
    """Advance a state and its tangents (1 + tangents, *batch, *state_shape), whose rates of change are `rhs`.

    A step whose error passes the share `limit` of a state is split in two, up to so many times.
    """
    solve = stiff_part(model, tables, stack[0]).solver(GAMMA * length)
    reached, error = rosenbrock(rhs, solve, stack, length)
    if splits and (_size(model, error[0]) > limit * _size(model, stack[0])).any():
        for _ in range(2):
            stack = implicit_step(model, tables, rhs, stack, length / 2, limit, splits - 1)
        return stack
    return torch.cat([nonnegative(model, reached[:1]), reached[1:]])


def _size(model: Model, f: Tensor) -> Tensor:
    return f.detach().abs().flatten(-len(model.state_shape)).amax(-1)


def nonnegative(model: Model, u: Tensor) -> Tensor:
    """Densities with what is below zero taken from the rest, so that each keeps its mass."""
    if not model.nonnegative or not (u < 0).any():
        return u
    kept, axes = u.clamp_min(0), model.grid.axes
    return kept * (u.sum(axes, keepdim=True).clamp_min(0) / kept.sum(axes, keepdim=True).clamp_min(1e-300))


@dataclass
class ImplicitSteps:
    """Steps whose error is within `tol` of each state's size. `taken` holds the lengths of the last `advance`."""

    model: Model
    tables: Tables
    tol: float
    max_steps: int = MAX_STEPS
    taken: list[float] = field(default_factory=list)
    _length: float = math.inf
    _tried: int = 0

    def advance(self, u: Tensor, begin: float, end: float) -> Tensor:
        """The state at the time `end`. Raises `ConvergenceError` if the steps stall.

        A smoothed profile may dip below zero. It is made a density first, as every step would count that as its error.
        """
        u = nonnegative(self.model, self.model.spread(u, self.tables))
        self.taken, left, gone = [], end - begin, 0.0
        while left > 0:
            stiff = stiff_part(self.model, self.tables, u)
            if self._settled(stiff, u):
                break
            u, length = self._step(stiff, u, left, begin, gone)
            self.taken.append(length)
            gone += length
            left = left - length if length < left else 0
        return u

    def _rhs(self, u: Tensor) -> Tensor:
        return self.model.rhs(u, self.tables)

    def _size(self, f: Tensor) -> Tensor:
        return _size(self.model, f)

    def _settled(self, stiff: StiffPart, u: Tensor) -> bool:
        if math.isinf(self._length) or not (self._length * stiff.fastest > STRIDING).any():
            return False
        return bool((self._size(self._rhs(u)) <= AT_REST * stiff.fastest * self._size(u)).all())

    def _step(self, stiff: StiffPart, u: Tensor, left: float, begin: float, gone: float) -> tuple[Tensor, float]:
        """The first accurate step among equal ones that would fill the time `left`, and its length."""
        if math.isinf(self._length):
            speed = float((self._size(self._rhs(u)) / self._size(u).clamp_min(1e-300)).nan_to_num().max())
            self._length = min(left, self.tol ** (1 / ORDER) / speed) if speed else left
        shortest = max(SHORTEST_STEP * gone, SHORTEST_FIRST_STEP * left)
        while self._tried < self.max_steps and self._length > shortest:
            self._tried += 1
            progress.step()
            length = left / max(1, math.ceil(left / self._length - 1e-9))
            reached, error = self._tried_step(stiff, u, length)
            proposed = length * min(max(SAFETY * max(error, 1e-9) ** (-1 / ORDER), LEAST_FACTOR), MOST_FACTOR)
            cut_short = error <= 1 and length < self._length / 2  # By an output time, so longer ones may still do.
            self._length = max(proposed, self._length) if cut_short else proposed
            if error <= 1:
                return reached, length
        raise ConvergenceError(
            f"The evolution stalls at t = {begin + gone:.6g}. The solution may blow up; otherwise use a shorter time, "
            "or in Python a larger `tol`."
        )

    def _tried_step(self, stiff: StiffPart, u: Tensor, length: float) -> tuple[Tensor, float]:
        """The state after a step, and its error in units of what is allowed."""
        raw, error = rosenbrock(self._rhs, stiff.solver(GAMMA * length), u, length)
        reached = nonnegative(self.model, raw)
        size = self._size(u).maximum(self._size(reached))
        allowed = (OF_CHANGE * self._size(reached - u)).clamp(ROUNDING * size, self.tol * size).clamp_min(1e-300)
        errors = self._size(error).maximum(self._size(reached - raw)) / allowed
        return reached, float(errors.nan_to_num(math.inf).max())
