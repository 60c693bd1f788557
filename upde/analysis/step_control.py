"""Adaptive time steps: one controller for every scheme, in `evolve`, in forecasts and in the plans of a fit.

A `Stepper` takes a step and estimates its local error e, in units of the tolerance. The controller accepts the step if
e ≤ 1, and multiplies the length by safety × e^(−1/order) for the next one (Hairer, Nørsett and Wanner, II.4).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from upde import progress
from upde.errors import ConvergenceError
from upde.models import Model, Tables

MAX_STEPS = 200_000

LEAST_FACTOR, MOST_FACTOR = 0.2, 5.0
"""A step's length differs from the last one's by a factor within these."""

SHORTEST_STEP = 1e-13
"""As a share of the time since the last output, where less rounds off."""

SHORTEST_FIRST_STEP = 1e-30
"""As a share of the time to the next output. A sharp front needs very short first steps, but none this short."""

TEDIOUS = 200
"""After so many steps towards one output time, with as many again ahead, the state changes slowly beside the steps."""

MAX_ENERGY_RISE = 1e-12
"""A step that raises the free energy by more than this, relative to its size, is rejected."""


class Stepper(ABC):
    """A time-stepping scheme whose local error grows as the step's length to the power `order`."""

    order: int
    safety: float

    @abstractmethod
    def prepare(self, u: Tensor) -> Tensor:
        """The state from which the steps towards an output time begin."""

    @abstractmethod
    def first_length(self, u: Tensor, time: float) -> float:
        """The length of the very first step that is tried."""

    @abstractmethod
    def shorten(self, length: float, left: float, interval: float) -> float:
        """The longest step up to this `length` that suits the scheme, with so much time `left` of an `interval`."""

    @abstractmethod
    def try_step(self, u: Tensor, time: float, length: float) -> tuple[Tensor, float]:
        """The state after a step, and its error in units of the tolerance. That is infinite if it is not a number."""

    def is_at_rest(self, u: Tensor, time: float, length: float) -> bool:
        """Whether the state will not change any more, where steps have grown to this length."""
        return False


@dataclass
class StepControl:
    """Advances a state from one output time to the next. `taken` holds the step lengths of the last `advance`.

    Where an explicit stepper becomes tedious, the `fallback` goes on.
    """

    stepper: Stepper
    max_steps: int = MAX_STEPS
    fallback: "StepControl | None" = None
    taken: list[float] = field(default_factory=list)
    _length: float | None = None
    _tried: int = 0

    def advance(self, u: Tensor, begin: float, end: float) -> Tensor:
        """The state at the time `end`. Raises `ConvergenceError` if the steps stall."""
        u = self.stepper.prepare(u)
        interval = end - begin
        left, elapsed = interval, 0.0
        self.taken = []
        self._length = self._length or min(self.stepper.first_length(u, begin), interval or math.inf)
        while left > 0 and not self.stepper.is_at_rest(u, begin + elapsed, self._length):
            if self.fallback is not None and min(len(self.taken), left / self._length) > TEDIOUS:
                return self.fallback.advance(u, begin + elapsed, end)
            if self._tried >= self.max_steps or self._length <= max(
                SHORTEST_STEP * elapsed, SHORTEST_FIRST_STEP * left
            ):
                raise ConvergenceError(
                    f"The evolution stalls at t = {begin + elapsed:.6g}. The solution may blow up; "
                    "otherwise use more grid points or a shorter time, or in Python a larger `tol`."
                )
            progress.step()
            self._tried += 1
            length = self.stepper.shorten(self._length, left, interval)
            reached, error = self.stepper.try_step(u, begin + elapsed, length)
            self._length = self._next_length(self._length, length, error)
            if error <= 1:
                u = reached
                self.taken.append(length)
                elapsed += length
                left = left - length if length < (1 - 1e-9) * left else 0
        return u

    def _next_length(self, wanted: float, length: float, error: float) -> float:
        factor = self.stepper.safety * max(error, 1e-9) ** (-1 / self.stepper.order)
        proposed = length * min(max(factor, LEAST_FACTOR), MOST_FACTOR)
        cut_short = error <= 1 and length < wanted / 2  # By an output time, so longer steps may still do.
        return max(proposed, wanted) if cut_short else proposed


class StepDoubling(Stepper):
    """Any `step` of a known order of accuracy, with Richardson's estimate of its error from two half steps.

    The error must be within `tol` of the state's size, and the model's free energy must not rise. Each state that is
    reached is passed to `check`. Lengths are the interval over powers of two, so that a scheme's coefficients serve
    many steps. Rounding down to those leaves room enough, and no safety factor is needed.
    """

    safety = 1.0

    def __init__(
        self,
        model: Model,
        tables: Tables,
        step: Callable[[Tensor, float], Tensor],
        *,
        accuracy: int,
        tol: float,
        first_length: float,
        check: Callable[[Tensor], None] = lambda _: None,
    ) -> None:
        self._model, self._tables = model, tables
        self._step, self._check = step, check
        self._first_length = first_length
        self._allowed_difference = tol * (2**accuracy - 1)
        self.order = accuracy + 1

    def prepare(self, u: Tensor) -> Tensor:
        return u

    def first_length(self, u: Tensor, time: float) -> float:
        return self._first_length

    def shorten(self, length: float, left: float, interval: float) -> float:
        return min(interval * 2.0 ** math.floor(math.log2(length / interval) + 1e-9), left)

    def try_step(self, u: Tensor, time: float, length: float) -> tuple[Tensor, float]:
        with torch.no_grad():
            coarse = self._step(u, length)
        fine = self._step(self._step(u, length / 2), length / 2)
        difference = (fine - coarse).abs().max() / fine.abs().max().clamp_min(torch.finfo(fine.dtype).tiny)
        error = float(difference.detach().nan_to_num(math.inf, math.inf)) / self._allowed_difference
        if error > 1:
            return fine, error
        self._check(fine)
        return fine, 2.0 if self._energy_rises(u, fine) else error  # An error of 2 halves the step.

    @torch.no_grad()
    def _energy_rises(self, before: Tensor, after: Tensor) -> bool:
        if not self._model.has("energy"):
            return False
        level, reached = (self._model.energy(u, self._tables) for u in (before, after))
        return not (reached <= level + MAX_ENERGY_RISE * level.abs().clamp(1, 10)).all()
