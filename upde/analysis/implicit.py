"""Rosenbrock steps of a model: one of a given length, or as a `Stepper` with an estimate of the error."""

import math

import torch
from torch import Tensor

from upde.analysis.step_control import Stepper
from upde.analysis.stiff import StiffPart, stiff_part
from upde.models import Model, Tables
from upde.numerics.rosenbrock import GAMMA, ORDER, Map, rosenbrock

MAX_SPLITS = 4
"""A trial that needs over 16 times the planned steps is far from any that a fit would accept."""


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
    kept = u.clamp_min(0)
    grid = model.grid
    return kept * grid.field(grid.integrate(u).clamp_min(0) / grid.integrate(kept).clamp_min(1e-300))


class Rosenbrock(Stepper):
    """Steps whose error, by the embedded method, is within `tol` of each state's size."""

    order = ORDER
    safety = 0.85

    def __init__(self, model: Model, tables: Tables, tol: float) -> None:
        self._model, self._tables, self._tol = model, tables, tol
        self._jacobian_at: tuple[Tensor, StiffPart] | None = None

    def _stiff_part(self, u: Tensor) -> StiffPart:
        """A rejected step is tried again from the same state, with the same Jacobian."""
        if self._jacobian_at is None or self._jacobian_at[0] is not u:
            self._jacobian_at = u, stiff_part(self._model, self._tables, u)
        return self._jacobian_at[1]

    def _rhs(self, u: Tensor) -> Tensor:
        return self._model.rhs(u, self._tables)

    def _size(self, f: Tensor) -> Tensor:
        return _size(self._model, f)

    def prepare(self, u: Tensor) -> Tensor:
        """A smoothed profile may dip below zero. Every step would count that as its error."""
        return nonnegative(self._model, self._model.spread(u, self._tables))

    def first_length(self, u: Tensor) -> float:
        speed = float((self._size(self._rhs(u)) / self._size(u).clamp_min(1e-300)).nan_to_num().max())
        return self._tol ** (1 / ORDER) / speed if speed else math.inf

    def shorten(self, length: float, left: float, interval: float) -> float:
        """To one of several equal steps that fill the time left."""
        return left / max(1, math.ceil(left / length - 1e-9))

    def try_step(self, u: Tensor, length: float) -> tuple[Tensor, float]:
        raw, error = rosenbrock(self._rhs, self._stiff_part(u).solver(GAMMA * length), u, length)
        reached = nonnegative(self._model, raw)
        size = self._size(u).maximum(self._size(reached))
        allowed = (OF_CHANGE * self._size(reached - u)).clamp(ROUNDING * size, self._tol * size).clamp_min(1e-300)
        errors = self._size(error).maximum(self._size(reached - raw)) / allowed
        return reached, float(errors.nan_to_num(math.inf).max())

    def is_at_rest(self, u: Tensor, length: float) -> bool:
        fastest = self._stiff_part(u).fastest
        if not (length * fastest > STRIDING).any():
            return False
        return bool((self._size(self._rhs(u)) <= AT_REST * fastest * self._size(u)).all())
