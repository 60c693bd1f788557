"""One mode of the posterior: the descent to it on exact states, its score, and its stored form."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from torch import Tensor

from upde.bayes.evidence import evidence_under, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Prior
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.checkpoints import Stored
from upde.inference.continuation.stand import Stand, as_arrays, as_tensors
from upde.inference.descent import Point, gauss_newton, merit
from upde.inference.objective import Objective
from upde.losses.likelihood import Expansion, Likelihood


class Promise(NamedTuple):
    """The `prior` that a mode's evidence favours, and the posterior and `score` that it would have there, if linear."""

    prior: Prior
    goal: Gaussian
    score: float


@dataclass(frozen=True, eq=False)
class Found:
    """A mode, where it lies with its exact states, and whether those stayed as near the data as the relaxed ones."""

    mode: Mode
    stand: Stand
    sound: bool

    @cached_property
    def score(self) -> float:
        """Higher is better."""
        return self.mode.evidence - settings.PARSIMONY * self.mode.gaussian.freedom

    @cached_property
    def promise(self) -> Promise:
        """What a change of its prior would bring."""
        information = self.mode.information
        prior = weigh_priors(information, self.mode.prior).prior
        goal = Gaussian.of(information, prior.factor)
        gain = evidence_under(information, prior) - evidence_under(information, self.mode.prior)
        return Promise(prior, goal, self.mode.evidence + gain - settings.PARSIMONY * goal.freedom)

    def stored(self) -> Stored:
        """For a checkpoints."""
        mode = self.mode
        return {
            "stand": self.stand.stored(),
            "information": as_arrays(vars(mode.information)),
            "evidence": mode.evidence,
            "probabilities": [(place, table.cpu().numpy()) for place, table in mode.probabilities.items()],
            "sound": self.sound,
        }

    @classmethod
    def restored(cls, stored: Stored, objective: Objective, prior: Prior) -> "Found":
        """With the candidates of this `prior`."""
        grid = objective.model.grid
        stand = Stand.restored(stored["stand"], objective.layout, objective.smoothed.channels, prior)
        information = Information(**as_tensors(stored["information"], grid))
        probabilities = {place: grid.tensor(table) for place, table in stored["probabilities"]}
        return cls(
            Mode(stand.point.c, information, stand.prior, stored["evidence"], probabilities), stand, stored["sound"]
        )

    def holds(self, c: Tensor) -> bool:
        """Whether the data cannot tell these coefficients from the mode's own."""
        gap, size = c - self.mode.coefficients, self.mode.coefficients.norm()
        return bool(gap @ self.mode.information.matrix @ gap < 1 and gap.norm() < settings.SAME_MODE * size + 1e-9)


def on_exact_states(stand: Stand) -> Found:
    """Descend on exact states. The prior stays, but all priors are weighed again at the end."""
    problem, prior = _Exact(stand.likelihood), stand.prior
    point = problem.solved(stand.point)
    if not math.isfinite(merit(problem, point)):
        raise ConvergenceError("The relaxed fit has no steady states.")
    point = gauss_newton(problem, point, prior, settings.EXACT_STEPS)
    information = problem.linearized(point).information
    weighed, laplace = weigh_priors(information, prior), Gaussian.of(information, prior.factor)
    # The quadratic model may promise more than the descent found, or than this prior gives. That is no evidence.
    from_a_better_prior = max(evidence_under(information, weighed.prior) - evidence_under(information, prior), 0)
    not_reached = max(merit(problem, point) - laplace.least_loss + from_a_better_prior, 0)
    evidence = weighed.evidence - not_reached - stand.own_choices(problem.parametrisation)
    mode = Mode(point.c, information, prior, evidence, weighed.probabilities)
    exact, relaxed = (_steady_misfit(stand.likelihood, end) for end in (point, stand.point))
    sound = exact <= settings.SOUND_FACTOR * relaxed + settings.SOUND_MARGIN
    return Found(mode, replace(stand, point=point, likelihood=replace(stand.likelihood, anchor=point.level)), sound)


def _steady_misfit(likelihood: Likelihood, point: Point) -> float:
    channels = likelihood.seen(likelihood.layout.by_coefficients.values(point.c[None])[0])
    return sum(float(channel.loss(point.level[channel.states]).sum()) for channel in channels if channel.series is None)


class _Exact:
    """The likelihood as a `Problem`: a point's levels are its exact states, and the anchor of the next."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.parametrisation = likelihood, likelihood.layout.by_coefficients
        self.linearized: Callable[[Point], _ExactLinearization] = lru_cache(1)(self._linearized)

    def _anchored(self, point: Point) -> Likelihood:
        return replace(self.likelihood, anchor=point.level)

    def solved(self, point: Point) -> Point:
        """With the exact states that continue its levels."""
        return replace(point, level=self._anchored(point).levels(self.parametrisation.values(point.c[None]))[0])

    def misfit(self, point: Point) -> Tensor:
        return self.likelihood.of_levels(point.level, self.parametrisation.values(point.c[None])[0])

    def _linearized(self, point: Point) -> "_ExactLinearization":
        expansion = self._anchored(point).expanded(*self.parametrisation.jacobian(point.c[None]))
        return _ExactLinearization(self, point, Information.at(point.c, expansion.normal), expansion)


@dataclass(frozen=True)
class _ExactLinearization:
    problem: _Exact
    point: Point
    information: Information
    expansion: Expansion

    @property
    def negligible(self) -> float:
        return self.expansion.negligible

    def trials(self, goal: Gaussian, length: float) -> Iterator[Point]:
        level = self.expansion.moved(self.point.level, goal.mean - self.point.c, length)
        yield self.problem.solved(self.point.towards(goal, length, level))
