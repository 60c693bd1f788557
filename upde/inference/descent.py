"""Gauss–Newton with a line search, under a Gaussian prior, for problems that carry their states along."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from upde import progress
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.priors import Prior
from upde.inference.settings import LEAST_GAIN, LEAST_PROMISE, STEP_LENGTHS


@dataclass(frozen=True, eq=False)
class Point:
    """A parametrisation's coordinates `c`, the same as white noise under the present prior, and all states' levels."""

    c: Tensor
    white: Tensor
    level: Tensor

    def towards(self, goal: Gaussian, length: float, level: Tensor) -> "Point":
        """That share of the way to a posterior's mean, with other levels."""
        return Point(self.c.lerp(goal.mean, length), self.white.lerp(goal.white, length), level)


class Linearization(Protocol):
    """A problem near one point, with the levels eliminated."""

    @property
    def information(self) -> Information:
        """What the data say about the coordinates."""

    @property
    def negligible(self) -> float:
        """The nats that are not worth the cost of a step, beyond the least gain and promise."""

    def trials(self, goal: Gaussian, length: float) -> Iterable[Point]:
        """The points on offer at that share of the way to the goal's mean."""


class Problem(Protocol):
    """A loss of coordinates and levels, without the prior."""

    def misfit(self, point: Point) -> Tensor:
        """The loss."""

    def linearized(self, point: Point) -> Linearization:
        """Its Gauss–Newton model."""


def merit(problem: Problem, point: Point) -> float:
    """The loss with the prior. It is infinite where it is not a number."""
    total = float(problem.misfit(point) + point.white.square().sum() / 2)
    return total if math.isfinite(total) else math.inf


def gauss_newton(problem: Problem, point: Point, prior: Prior, steps: int) -> Point:
    """Descend until a step gains little, or none is found."""
    loss = merit(problem, point)
    for _ in range(steps):
        progress.step()
        model = problem.linearized(point)
        point, reached = _step(problem, model, point, prior, loss)
        if not loss - reached >= LEAST_GAIN + model.negligible:
            break
        loss = reached
    return point


def _step(problem: Problem, model: Linearization, point: Point, prior: Prior, loss: float) -> tuple[Point, float]:
    goal = Gaussian.of(model.information, prior.factor)
    for length in STEP_LENGTHS if loss - goal.least_loss > LEAST_PROMISE + model.negligible else ():
        trials = {trial: merit(problem, trial) for trial in model.trials(goal, length)}
        best = min(trials, key=trials.__getitem__)
        if trials[best] < loss:
            return best, trials[best]
    return point, loss


def under(prior: Prior, problem: Problem, point: Point) -> Point:
    """The point under a new prior, whose range may not hold it: its projection, or the linear estimate if better."""
    near = torch.diag(torch.full_like(point.c, 1e12))  # Within 1e-6, wherever the prior allows it at all.
    goals = Information(near, near @ point.c, 0.0), problem.linearized(point).information
    posteriors = [Gaussian.of(goal, prior.factor) for goal in goals]
    options = [Point(posterior.mean, posterior.white, point.level) for posterior in posteriors]
    return min(options, key=lambda option: merit(problem, option))
