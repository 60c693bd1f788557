"""The mode of a data term that needs no states, under the priors that the evidence chooses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from torch import Tensor

from upde.bayes.evidence import evidence_under, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Prior
from upde.inference.descent import Point, gauss_newton, under
from upde.inference.settings import EXACT_STEPS, WORTH_EVOLVING
from upde.losses.term import Loss

ROUNDS = 6
"""Of descending and choosing the priors again. A quadratic loss needs two, and a hard core a few more."""


def settle(loss: Loss, prior: Prior) -> Mode:
    """From the prior's centre. Raises `LinAlgError` if the loss has no curvature there that is a number."""
    problem, factor = _Stateless(loss), prior.factor
    point = Point(factor.new_zeros(len(factor)), factor.new_zeros(factor.shape[1]), factor.new_zeros(0))
    for remaining in reversed(range(ROUNDS)):
        point = gauss_newton(problem, point, prior, EXACT_STEPS)
        information = problem.linearized(point).information
        weighed = weigh_priors(information, prior)
        gain = evidence_under(information, weighed.prior) - evidence_under(information, prior)
        if not remaining or (remaining < ROUNDS - 1 and abs(gain) < WORTH_EVOLVING):
            break
        prior, point = weighed.prior, under(weighed.prior, problem, point)
    return Mode(point.c, information, prior, weighed.evidence, weighed.probabilities)


class _Stateless:
    """A loss as a `Problem`."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self.linearized = loss, lru_cache(1)(self._linearized)

    def misfit(self, point: Point) -> Tensor:
        return self._loss.value(point.c[None])[0]

    def _linearized(self, point: Point) -> "_Quadratic":
        return _Quadratic(point, Information.at(point.c, self._loss.normal(point.c[None])))


@dataclass(frozen=True)
class _Quadratic:
    point: Point
    information: Information
    negligible = 0.0

    def trials(self, goal: Gaussian, length: float) -> Iterator[Point]:
        yield self.point.towards(goal, length, self.point.level)
