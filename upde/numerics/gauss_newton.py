"""The Gauss–Newton loop. Every least-squares problem in upde is solved by this one.

As in Optimistix, a method is a pair of parts. A *descent* knows the problem: it holds a batch of points, and proposes a
step of a given size from each. A *search* chooses that size, from whether the last steps were accepted.

| Method | Descent | Search |
|---|---|---|
| Levenberg–Marquardt | `DampedDescent`, in `lm.py` | `TrustRegion` |
| Gauss–Newton with a line search | `NewtonDescent`, or the posterior's in `inference/descent.py` | `Backtracking` |
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from upde.numerics.minima import CONVERGED, FAILED, Minima, Stall, Watch, begin


class Descent(Protocol):
    """The points `x` (batch, p) that are still moving, and their `loss` (batch,).

    Gains of up to `negligible` are not worth the cost of a step, beyond what the loop is told to ignore.
    """

    x: Tensor
    loss: Tensor
    negligible: float

    def predicted_gain(self) -> Tensor:
        """How far a full step would lower each loss, by its quadratic model."""

    def try_steps(self, sizes: Tensor) -> Tensor:
        """The losses after steps of these sizes. The points stay where they are."""

    def accept(self, accepted: Tensor) -> None:
        """Move these members to the points that were tried last."""

    def retain(self, members: Tensor) -> None:
        """Drop all members but those that this mask selects."""


class Search(Protocol):
    """A rule for the sizes of steps. A step is accepted if it raises the loss by less than `rounding`."""

    rounding: ClassVar[float]
    rejections_are_steps: ClassVar[bool]

    @property
    def first_size(self) -> float:
        """The size of every member's first step."""

    def next_sizes(self, sizes: Tensor, rejections: Tensor) -> Tensor:
        """After steps of these `sizes`, which leave so many `rejections` in a row. A size of 0 ends the search."""


@dataclass(frozen=True)
class Backtracking:
    """A line search: every step tries these `lengths` in turn, as shares of the full Gauss–Newton step."""

    lengths: Sequence[float] = (1, 0.5, 0.2, 0.07, 0.02, 0.005)

    rounding: ClassVar[float] = 1e-9
    rejections_are_steps: ClassVar[bool] = False

    @property
    def first_size(self) -> float:
        return self.lengths[0]

    def next_sizes(self, sizes: Tensor, rejections: Tensor) -> Tensor:
        return sizes.new_tensor([*self.lengths, 0])[rejections]


@dataclass(frozen=True)
class TrustRegion:
    """The size is the inverse of Levenberg–Marquardt's damping, which begins at `damping`.

    It grows fivefold after an accepted step. Rejections in a row divide it by 3, 6, 12 and so on. The search ends once
    even a damping of a million, which makes a short step down the gradient, would not do.
    """

    damping: float

    rounding: ClassVar[float] = 0.0
    rejections_are_steps: ClassVar[bool] = True

    @property
    def first_size(self) -> float:
        return 1 / self.damping

    def next_sizes(self, sizes: Tensor, rejections: Tensor) -> Tensor:
        sizes = torch.where(rejections == 0, 5 * sizes, sizes / (1.5 * 2.0**rejections)).clamp_max(1e15)
        return sizes * (sizes >= 1e-6)


class _Counters(NamedTuple):
    """For each member that is still moving: its place in the whole batch, and what the loop has counted for it."""

    member: Tensor
    size: Tensor
    rejections: Tensor
    accepted: Tensor
    loss_before_window: Tensor

    def select(self, mask: Tensor) -> "_Counters":
        return _Counters(*(column[mask] for column in self))


@torch.no_grad()
def gauss_newton(
    descent: Descent,
    search: Search,
    *,
    max_steps: int,
    stall: Stall | None = None,
    least_gain: float | None = None,
    watch: Watch | None = None,
) -> Minima:
    """Minimise from each of the descent's points. A member whose loss is not finite at first has failed.

    A member has converged once its next step is predicted to gain at most `least_gain`, once its accepted steps
    `stall`, or once the search gives up. It then leaves the batch. A trial whose loss is not finite is rejected.
    """
    result = begin(descent.x, descent.loss)
    zeros = torch.zeros_like(result.steps)
    sizes = torch.full_like(descent.loss, search.first_size)
    counters = _Counters(torch.arange(len(zeros), device=zeros.device), sizes, zeros, zeros, descent.loss)

    def finish(converged: Tensor, stopped: Tensor) -> _Counters:
        leaving = converged | stopped
        if not leaving.any():
            return counters
        result.status[counters.member[converged]] = CONVERGED
        descent.retain(~leaving)
        return counters.select(~leaving)

    counters = finish(
        descent.loss <= (-math.inf if stall is None else stall.floor), (result.status == FAILED) | (max_steps < 1)
    )
    for trial in count(1):
        if least_gain is not None and len(counters.member):
            futile = ~(descent.predicted_gain() > least_gain + descent.negligible)
            counters = finish(futile, futile)
        if not len(counters.member):
            break
        accepted = descent.try_steps(counters.size) < descent.loss + search.rounding
        descent.accept(accepted)
        rejections = torch.where(accepted, 0, counters.rejections + 1)
        sizes = search.next_sizes(counters.size, rejections)
        counters = counters._replace(size=sizes, rejections=rejections, accepted=counters.accepted + accepted)
        steps = torch.full_like(rejections, trial) if search.rejections_are_steps else counters.accepted
        result.x[counters.member] = descent.x
        result.loss[counters.member] = descent.loss
        result.steps[counters.member] = steps
        if watch is not None:
            watch(trial, result)
        converged = sizes == 0
        if stall is not None:  # Only accepted steps count, since a run of rejections may just mean too large a size.
            window_ends = accepted & (counters.accepted % stall.window == 0)
            stalled = stall.reached(counters.loss_before_window - descent.negligible, descent.loss)
            converged |= (window_ends & stalled) | (descent.loss <= stall.floor)
            counters = counters._replace(
                loss_before_window=torch.where(window_ends, descent.loss, counters.loss_before_window)
            )
        counters = finish(converged, steps >= max_steps)
    return result


class NewtonStep(NamedTuple):
    """At some points: the `loss` (batch,), the full `step` (batch, p), and the `gain` that is predicted for it."""

    loss: Tensor
    step: Tensor
    gain: Tensor


class NewtonDescent:
    """For problems that solve their own normal equations. `solve` always gets the points of the whole batch."""

    negligible = 0.0

    def __init__(self, solve: Callable[[Tensor], NewtonStep], x: Tensor) -> None:
        self._solve = solve
        self._whole_batch = x.clone()
        self._members = torch.arange(len(x), device=x.device)
        self.x = x
        self.loss, self._step, self._gain = solve(x)

    def predicted_gain(self) -> Tensor:
        return self._gain

    def try_steps(self, sizes: Tensor) -> Tensor:
        self._trial_x = self.x + sizes[:, None] * self._step
        self._whole_batch[self._members] = self._trial_x
        self._trial = NewtonStep(*(part[self._members] for part in self._solve(self._whole_batch)))
        return self._trial.loss

    def accept(self, accepted: Tensor) -> None:
        self.x = torch.where(accepted[:, None], self._trial_x, self.x)
        self.loss = torch.where(accepted, self._trial.loss, self.loss)
        self._step = torch.where(accepted[:, None], self._trial.step, self._step)
        self._gain = torch.where(accepted, self._trial.gain, self._gain)

    def retain(self, members: Tensor) -> None:
        self._members, self.x, self.loss = self._members[members], self.x[members], self.loss[members]
        self._step, self._gain = self._step[members], self._gain[members]
