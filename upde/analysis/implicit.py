"""Rosenbrock steps of a model: one of a given length, or as a `Stepper` with an estimate of the error."""

import math

import torch
from torch import Tensor

from upde.analysis.step_control import Stepper
from upde.analysis.stiff import StiffPart, stiff_part
from upde.models import Model, Tables
from upde.models.rates import Rates
from upde.numerics.rosenbrock import GAMMA, ORDER, rosenbrock

MAX_SPLITS = 4
"""A trial that needs over 16 times the planned steps is far from any that a fit would accept."""


OF_CHANGE, ROUNDING = 0.05, 1e-11
"""A step's error must also be under this share of its change, down to this share of the state.

Otherwise a long implicit step would damp a small disturbance that should grow.
"""

STEPS_UNDER_FORCING = 24
"""An equation that depends on the time takes at least so many steps. From rest, one step could leap over a pulse."""
STRIDING, AT_REST = 1e4, 1e-14
"""A state has settled once steps are so many times its fastest relaxation, and its rate of change is rounding error."""


def implicit_step(
    rates: Rates, stack: Tensor, time: float, length: float, limit: float = math.inf, splits: int = MAX_SPLITS
) -> Tensor:
    """Advance a state and its tangents (1 + tangents, *batch, *state_shape) from this `time`.

    A step whose error passes the share `limit` of a state is split in two, up to so many times.
    """
    model = rates.model
    solve = stiff_part(rates, stack[0], time).solver(GAMMA * length)
    reached, error = rosenbrock(rates.of_stack, solve, stack, time, length)
    size = _size(model, stack[0]).maximum(_size(model, reached[0])).clamp_min(model.negligible_size)
    if splits and (_size(model, error[0]) > limit * size).any():
        for begin in (time, time + length / 2):
            stack = implicit_step(rates, stack, begin, length / 2, limit, splits - 1)
        return stack
    return torch.cat([nonnegative(model, reached[:1]), reached[1:]])


def _size(model: Model, f: Tensor) -> Tensor:
    """The largest value of each state, with each species in units of its own."""
    return (f.detach().abs() / model.species_units).flatten(-len(model.state_shape)).amax(-1)


def nonnegative(model: Model, u: Tensor) -> Tensor:
    """Densities with what is below zero taken from the rest, so that each keeps its mass."""
    if not model.nonnegative or not (u < 0).any():
        return u
    kept = u.clamp_min(0)
    grid = model.grid
    return kept * grid.field(grid.integrate(u).clamp_min(0) / grid.integrate(kept).clamp_min(1e-300))


class Rosenbrock(Stepper):
    """Steps whose error, by the embedded method, is within `tol` of each state's size, over some `duration` in all."""

    order = ORDER
    safety = 0.85

    def __init__(self, model: Model, tables: Tables, tol: float, duration: float = math.inf) -> None:
        self._model, self._rates, self._tol = model, model.bind_rates(tables), tol
        self._longest = duration / STEPS_UNDER_FORCING if model.depends_on_time else math.inf
        self._jacobian_at: tuple[Tensor, StiffPart] | None = None

    def _stiff_part(self, u: Tensor, time: float) -> StiffPart:
        """A rejected step is tried again from the same state, with the same Jacobian."""
        if self._jacobian_at is None or self._jacobian_at[0] is not u:
            self._jacobian_at = u, stiff_part(self._rates, u, time)
        return self._jacobian_at[1]

    def _size(self, f: Tensor) -> Tensor:
        return _size(self._model, f)

    def prepare(self, u: Tensor) -> Tensor:
        """A smoothed profile may dip below zero. Every step would count that as its error."""
        return nonnegative(self._model, self._model.spread(u, self._rates.tables))

    def first_length(self, u: Tensor, time: float) -> float:
        """A state of zeros sets no limit. Rejected steps then find the length."""
        speeds = self._size(self._rates.of_states(u, time)) / self._size(u)
        speed = float(speeds.nan_to_num(posinf=0).max())
        return self._tol ** (1 / ORDER) / speed if speed else math.inf

    def shorten(self, length: float, left: float, interval: float) -> float:
        """To one of several equal steps that fill the time left."""
        return left / max(1, math.ceil(left / min(length, self._longest) - 1e-9))

    def try_step(self, u: Tensor, time: float, length: float) -> tuple[Tensor, float]:
        solve = self._stiff_part(u, time).solver(GAMMA * length)
        raw, error = rosenbrock(self._rates.of_states, solve, u, time, length)
        reached = nonnegative(self._model, raw)
        size = self._size(u).maximum(self._size(reached)).clamp_min(self._model.negligible_size)
        allowed = self._tol * size
        if not self._model.depends_on_time:  # Under a forcing, a step may well end where it began.
            allowed = (OF_CHANGE * self._size(reached - u)).clamp(ROUNDING * size, allowed)
        errors = self._size(error).maximum(self._size(reached - raw)) / allowed.clamp_min(1e-300)
        return reached, float(errors.nan_to_num(math.inf).max())

    def is_at_rest(self, u: Tensor, time: float, length: float) -> bool:
        if self._model.depends_on_time:
            return False
        fastest = self._stiff_part(u, time).fastest
        if not (length * fastest > STRIDING).any():
            return False
        return bool((self._size(self._rates.of_states(u, time)) <= AT_REST * fastest * self._size(u)).all())
