"""The search for the posterior's modes, in the coefficients. No network enters, and nothing is random.

The strategy is multistart over priors. Each opening is followed by penalty continuation, and then on exact states, to a
mode. The first few openings are enough if a sound mode leads throughout; otherwise all are tried. Promising modes then
choose their priors again, and the best one's smoother neighbours come last. The modes are ranked by their evidence,
less a charge for each degree of freedom.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from upde.bayes.evidence import SCALES, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Candidates, Choice, Prior
from upde.bayes.smoothness import EDGED, default_prior, nearest
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.objective import Objective
from upde.inference.penalty.background import optics_at_floor
from upde.inference.penalty.descent import Point, gauss_newton, merit
from upde.inference.penalty.path import Arrival, follow_path
from upde.inference.penalty.shooting import noise_differs
from upde.inference.settings import Opening
from upde.losses.likelihood import Expansion, Likelihood
from upde.losses.misfit import allowing_for_misfit
from upde.losses.series import tempered
from upde.measurement.links import link_of
from upde.terms import Kernel


class Promise(NamedTuple):
    """The `prior` that a mode's evidence favours, and the posterior and `score` that it would have there, if linear."""

    prior: Prior
    goal: Gaussian
    score: float


@dataclass(frozen=True, eq=False)
class Found:
    """A mode, where it lies with its exact states, and whether those stayed as near the data as the relaxed ones."""

    mode: Mode
    arrival: Arrival
    sound: bool

    @cached_property
    def score(self) -> float:
        """Higher is better."""
        return self.mode.evidence - settings.PARSIMONY * self.mode.gaussian.freedom

    @cached_property
    def promise(self) -> Promise:
        """What a change of its prior would bring."""
        prior = weigh_priors(self.mode.information, self.mode.prior).prior
        goal = Gaussian.of(self.mode.information, prior.factor)
        evidence = self.mode.evidence + goal.evidence - self.mode.gaussian.evidence
        return Promise(prior, goal, evidence - settings.PARSIMONY * goal.freedom)

    def holds(self, c: Tensor) -> bool:
        """Whether the data cannot tell these coefficients from the mode's own."""
        gap, size = c - self.mode.coefficients, self.mode.coefficients.norm()
        return bool(gap @ self.mode.information.matrix @ gap < 1 and gap.norm() < settings.SAME_MODE * size + 1e-9)


def find_modes(objective: Objective) -> list[Found]:
    """The distinct modes, best first, under the noise level that the best one's residuals give."""
    search, prior = _Search(objective), default_prior(objective.layout)
    enough = _enough_openings(objective)
    for tried, opening in enumerate(settings.OPENINGS):
        if tried >= enough and not search.troubled:
            break
        first = _first_prior(objective, prior, opening)
        search.follow(first, symmetric=opening.symmetric, adapts=opening.adapts, at_floor=opening.at_floor)
    if not search.found:
        raise ConvergenceError(
            "No start of the likelihood led to states near the data. The model may not suit them at all; "
            f"check the period, and try more grid points. The last one said: {search.failure}"
        )
    search.adapt()
    if enough == settings.USUAL_OPENINGS:
        for neighbour in _smoother_priors(search.found[0].mode):
            search.follow(neighbour, symmetric=True, adapts=False)
    found = _under_final_noise(objective, search.found)
    return [own for i, own in enumerate(found) if not any(other.holds(own.mode.coefficients) for other in found[:i])]


class _Search:
    """The modes so far, best first, and why the last path was lost."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.failure = objective, ""
        self.found: list[Found] = []
        self.troubled = False
        """Whether there was ever no mode yet, or the best one was unsound."""

    def follow(self, prior: Prior, *, symmetric: bool, adapts: bool, at_floor: bool = False) -> None:
        layout, smoothed = self.objective.layout, self.objective.smoothed
        optics = optics_at_floor(layout, smoothed) if at_floor else self._best_optics()
        chart, rival = layout.by_coefficients, min((own.arrival.early_misfit for own in self.found), default=math.inf)
        try:
            arrival = follow_path(
                layout, smoothed, chart, prior, symmetric=symmetric, adapts=adapts, rival=rival, optics=optics
            )
            same_prior = (own for own in self.found if own.mode.prior.choices == arrival.prior.choices)
            if not any(own.holds(arrival.point.c) for own in same_prior):
                self.found = _ranked([*self.found, _on_exact_states(arrival)])
        except (ConvergenceError, torch.linalg.LinAlgError) as error:
            self.failure = str(error)
        self.troubled |= not (self.found and self.found[0].sound)

    def adapt(self) -> None:
        """Move the most promising modes to the priors that their exact states choose, which cannot follow noise."""
        tried: list[Found] = []
        for _ in range(settings.EXACT_ADAPTATIONS):
            best = self.found[0]
            untried = [own for own in self.found if own not in tried and (own.sound or own is best)]
            chosen = max(untried, key=lambda own: own.promise.score, default=None)
            if chosen is None or chosen.promise.score < best.score + settings.WORTH_ADAPTING:
                return
            tried.append(chosen)
            prior, goal, _ = chosen.promise
            moved = replace(chosen.arrival, point=Point(goal.mean, goal.white, chosen.arrival.point.level), prior=prior)
            with suppress(ConvergenceError, torch.linalg.LinAlgError):
                self.found = _ranked([*self.found, _on_exact_states(moved)])
            if self.found[0] is best:  # The step may have been too long for its states, so they take the whole path.
                self.follow(prior, symmetric=True, adapts=False)

    def _best_optics(self) -> Tensor | None:
        if not (self.found and self.found[0].sound):
            return None
        c = self.found[0].mode.coefficients
        return c[len(c) - sum(own.size for own in self.objective.layout.optical) :]


def _ranked(found: Sequence[Found]) -> list[Found]:
    return sorted(found, key=lambda own: -own.score)


def _enough_openings(objective: Objective) -> int:
    if not objective.model.interacts() or objective.layout.state_count > settings.ONE_OPENING_ABOVE:
        return 1
    return settings.COSTLY_OPENINGS if objective.layout.costly else settings.USUAL_OPENINGS


def _first_prior(objective: Objective, prior: Prior, opening: Opening) -> Prior:
    model, level = objective.model, objective.smoothed.level.view(len(objective.data), -1)
    size = max(1.0, float(level.std(-1).max()) / link_of(model).unit(level))
    for place, (unknown, candidates) in enumerate(zip(objective.layout.unknowns, prior.candidates, strict=True)):
        if candidates.shapes:
            weak = opening.kernel_scale if isinstance(model.terms.get(unknown.name), Kernel) else None
            prior = prior.choosing(
                place, Choice(nearest(candidates.shapes, opening.shape), weak or opening.scale * size)
            )
    return prior


def _smoother_priors(mode: Mode) -> list[Prior]:
    """The distinct priors with each plain shape's knee lowered, and each sharp edge given up."""
    prior, neighbours = mode.prior, {mode.prior.choices: mode.prior}
    for factor in settings.SMOOTHER_KNEES:
        smoother = prior
        for place, (candidates, choice) in enumerate(zip(prior.candidates, prior.choices, strict=True)):
            shape = candidates.shapes[choice.candidate] if candidates.shapes else None
            if shape is not None and shape.reach == 1:
                lower = nearest(candidates.shapes, shape._replace(knee=shape.knee / factor))
                smoother = smoother.choosing(place, Choice(lower, choice.scale))
            elif shape in EDGED:
                smoother = smoother.choosing(place, _best_without_edge(candidates, mode.probabilities[place]))
        neighbours.setdefault(smoother.choices, smoother)
    return list(neighbours.values())[1:]


def _best_without_edge(candidates: Candidates, probabilities: Tensor) -> Choice:
    """At a large scale, an edged shape's rough remainder can pass for the whole kernel, around a wild core."""
    edged = torch.tensor([shape in EDGED for shape in candidates.shapes], device=probabilities.device)
    candidate, scale = divmod(int(torch.where(edged[:, None], -1, probabilities).argmax()), len(SCALES))
    return Choice(candidate, SCALES[scale])


def _under_final_noise(objective: Objective, found: Sequence[Found]) -> list[Found]:
    best, chart, known = found[0], objective.layout.by_coefficients, objective.data.known_noise
    values, directions = chart.jacobian(best.arrival.point.c[None])
    after = best.arrival.likelihood.with_fitted_noise(values, best.mode.gaussian.freedom, known=known)
    after = allowing_for_misfit(tempered(after, values, directions), values)
    if not any(noise_differs(own.arrival.likelihood, after) for own in found):
        return list(found)
    likelihoods = [replace(own.arrival.likelihood, blocks=after.blocks, weight=after.weight) for own in found]
    pairs = zip(found, likelihoods, strict=True)
    return _ranked([_on_exact_states(replace(own.arrival, likelihood=likelihood)) for own, likelihood in pairs])


def _on_exact_states(arrival: Arrival) -> Found:
    """Descend on exact states. The prior stays, but all priors are weighed again at the end."""
    problem, prior = _Exact(arrival.likelihood), arrival.prior
    point = problem.solved(arrival.point)
    if not math.isfinite(merit(problem, point)):
        raise ConvergenceError("The relaxed fit has no steady states.")
    point = gauss_newton(problem, point, prior, settings.EXACT_STEPS)
    information = problem.linearized(point).information
    weighed, own = weigh_priors(information, prior), Gaussian.of(information, prior.factor)
    # The quadratic model may promise more than the descent found, or than this prior gives. That is no evidence.
    from_a_better_prior = max(Gaussian.of(information, weighed.prior.factor).evidence - own.evidence, 0)
    not_reached = max(merit(problem, point) - own.least_loss + from_a_better_prior, 0)
    evidence = weighed.evidence - not_reached - arrival.own_choices
    mode = Mode(point.c, information, prior, evidence, weighed.probabilities)
    exact, relaxed = (_steady_misfit(arrival.likelihood, end) for end in (point, arrival.point))
    sound = exact <= settings.SOUND_FACTOR * relaxed + settings.SOUND_MARGIN
    return Found(mode, replace(arrival, point=point, likelihood=replace(arrival.likelihood, anchor=point.level)), sound)


def _steady_misfit(likelihood: Likelihood, point: Point) -> float:
    blocks = likelihood.seen(likelihood.layout.by_coefficients.values(point.c[None])[0])
    return sum(float(block.loss(point.level[block.states]).sum()) for block in blocks if block.series is None)


class _Exact:
    """The likelihood as a `Problem`: a point's levels are its exact states, and the anchor of the next."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.chart = likelihood, likelihood.layout.by_coefficients
        self.linearized: Callable[[Point], _ExactLinearization] = lru_cache(1)(self._linearized)

    def _anchored(self, point: Point) -> Likelihood:
        return replace(self.likelihood, anchor=point.level)

    def solved(self, point: Point) -> Point:
        """With the exact states that continue its levels."""
        return replace(point, level=self._anchored(point).levels(self.chart.values(point.c[None]))[0])

    def misfit(self, point: Point) -> Tensor:
        return self.likelihood.of_levels(point.level, self.chart.values(point.c[None])[0])

    def _linearized(self, point: Point) -> "_ExactLinearization":
        expansion = self._anchored(point).expanded(*self.chart.jacobian(point.c[None]))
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
