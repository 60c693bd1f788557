"""Penalty continuation: tighten the slack in stages, from the smoothed data to nearly exact states.

Experiments without states are the same at every slack, so for them a path is a plain descent under adapted priors.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from upde.bayes.gaussian import nearest_white
from upde.experiments.base import Relaxation
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.experiments.series import TimeSeries
from upde.experiments.steady import SteadyProfiles
from upde.inference import settings
from upde.inference.checkpoints import NO_CHECKPOINTS, Checkpoints
from upde.inference.continuation.shooting import approach_trajectories, fit_series_noise, series_misfit
from upde.inference.continuation.state import ContinuationState
from upde.inference.descent import adapt_prior, change_prior, descend
from upde.inference.settings import SLACKS
from upde.parameters.layout import Layout


@dataclass(frozen=True)
class ContinuationPath:
    """A path from the centre of the `problem`'s prior, but with any given values of the `instrument`'s settings.

    With `symmetric`, profiles are held to the symmetry that they seem to have. With `adapts`, the evidence chooses the
    prior and the instrument moves, but only once the states are nearly steady. Each half raises `ConvergenceError` or
    `LinAlgError` if the path is lost.
    """

    layout: Layout
    problem: Problem
    symmetric: bool
    adapts: bool
    instrument: Tensor | None = None

    @cached_property
    def _followers(self) -> frozenset[int]:
        """The first states of the steady experiments that join only at the end. The others lead the way."""
        first_states = [steady.states.start for steady in self.problem.select(SteadyProfiles)]
        leaders = first_states[:: math.ceil(len(first_states) / settings.LEADING_CHANNELS) or 1]
        return frozenset(first_states) - frozenset(leaders)

    def _relax(self, point: Point, slack: float, *, holds_instrument: bool = True, leaders_only: bool = True) -> Point:
        left_out = self._followers if leaders_only else frozenset()
        relaxation = Relaxation(slack, self.symmetric, holds_instrument, left_out)
        return point.in_problem(point.problem.map(lambda experiment: experiment.relax(relaxation)))

    def _descend(self, point: Point, slack: float, steps: int) -> Point:
        return descend(self._relax(point, slack), steps)

    def loose_half(self) -> ContinuationState:
        """Through the loose stages, and for series as far as the first whole trajectories."""
        point = self._first_point()
        if point.select(TimeSeries):
            point = approach_trajectories(self.layout, point, self._descend)
            return ContinuationState(point, series_misfit(point))
        point = change_prior(self._relax(point, SLACKS[0]), self.problem.prior)
        for slack in SLACKS:
            point = self._descend(point, slack, settings.LOOSE_STEPS)
        return ContinuationState(point, early_misfit=0.0)

    def _first_point(self) -> Point:
        factor, parametrisation = self.problem.prior.factor, self.problem.parametrisation
        coordinates = factor.new_zeros(len(factor))
        if self.instrument is not None:
            coordinates[self.layout.instrument_rows(parametrisation.counts)] = self.instrument
        latents = self.problem.start(parametrisation.values(coordinates[None]))
        return Point.at(self.problem, nearest_white(factor, coordinates), latents)

    def tight_half(self, halfway: ContinuationState, checkpoints: Checkpoints = NO_CHECKPOINTS) -> ContinuationState:
        """From where the loose half ended. The point that it returns is solved, and still relaxed by the last slack."""
        point = halfway.point
        if point.select(TimeSeries):
            stored = checkpoints.stage("noise", lambda _: self._with_series_noise(halfway).stored())
            point = ContinuationState.restore(stored, self.problem).point
        last = self._last_slack(point)
        already_adapted = None
        for slack, leaders_only in ((math.sqrt(last * SLACKS[-1]), True), (last, True), (last, False)):
            relax = partial(self._relax, holds_instrument=slack > last or not self.adapts, leaders_only=leaders_only)
            if self._followers and not leaders_only:  # Their levels are still the smoothed data, and must catch up.
                for looser in (SLACKS[1], SLACKS[-1], last):
                    point = descend(relax(point, looser), settings.JOINING_STEPS)
            point = relax(point, slack).solve()
            if self.adapts and point is not already_adapted:
                already_adapted = point
                point = adapt_prior(point)
                if point is not already_adapted:  # At a looser slack, the new prior's first steps can be long.
                    point = relax(descend(relax(point, SLACKS[-1]), settings.SETTLING_STEPS), slack)
            point = descend(point, settings.TIGHT_STEPS)
        return replace(halfway, point=point.plan_steps().solve())

    def _with_series_noise(self, state: ContinuationState) -> ContinuationState:
        return replace(state, point=fit_series_noise(self._relax(state.point, SLACKS[-1])))

    def _last_slack(self, point: Point) -> float:
        leaders = [pair for pair in point.select(SteadyProfiles) if pair[0].states.start not in self._followers]
        limits = [settings.LAST_SLACK_OVER_NOISE / steady.best_precision(latent) for steady, latent in leaders]
        return min([settings.LAST_SLACK, *limits])
