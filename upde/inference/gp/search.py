"""The search for the posterior's modes, in the coefficients. No network enters, and nothing is random.

The strategy is multistart over priors. From each start, penalty continuation and then a descent on exact states lead to
a mode. The first few starts are enough if a sound mode leads throughout; otherwise all are tried. Promising modes then
choose their priors again, and the best one's smoother neighbours come last. The modes are ranked by their evidence,
less a charge for each degree of freedom.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

from torch import Tensor
from torch.linalg import LinAlgError

from upde import progress
from upde.errors import ConvergenceError
from upde.experiments.noise import final_noise, noise_differs, with_noise_of
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.inference import settings
from upde.inference.checkpoints import NO_CHECKPOINTS, Checkpoints, Stored
from upde.inference.continuation.background import instrument_at_floor
from upde.inference.continuation.path import ContinuationPath
from upde.inference.continuation.state import ContinuationState
from upde.inference.gp.modes import LocalOptimum
from upde.inference.gp.starts import Start, enough_starts, smoother_priors, starts_of
from upde.parameters.layout import Layout


@progress.phase("Searching for the posterior")
def find_modes(layout: Layout, problem: Problem, checkpoints: Checkpoints = NO_CHECKPOINTS) -> list[LocalOptimum]:
    """The distinct modes, best first, under the noise level that the best one's residuals give.

    Raises `ConvergenceError` if every path is lost.
    """

    def search(inner: Checkpoints) -> Stored:
        return {"found": [optimum.stored() for optimum in _Search(layout, problem, inner).run()]}

    return [LocalOptimum.restore(stored, problem) for stored in checkpoints.stage("modes", search)["found"]]


class _Search:
    """The modes that have been `found` so far, best first."""

    def __init__(self, layout: Layout, problem: Problem, checkpoints: Checkpoints) -> None:
        self.layout, self.problem = layout, problem
        self._checkpoints = checkpoints
        self._stage_numbers = count(1)
        self.found: list[LocalOptimum] = []
        self.failure = ""
        """Why the last path was lost."""
        self.troubled = False
        """Whether there was ever no mode yet, or the best one was unsound."""

    def run(self) -> list[LocalOptimum]:
        starts = list(starts_of(self.layout, self.problem))
        enough = enough_starts(self.layout, self.problem)
        self.follow(starts[:enough])
        if self.troubled:
            self.follow(starts[enough:])
        if not self.found:
            raise ConvergenceError(
                "No start of the likelihood led to states near the data. The model may not suit them at all; "
                f"check the period, and try more grid points. The last one said: {self.failure}"
            )
        self.adapt_priors()
        if enough == settings.USUAL_STARTS:
            self.follow([Start(neighbour) for neighbour in smoother_priors(self.found[0].mode)])
        found = self.under_final_noise()
        return [
            optimum
            for rank, optimum in enumerate(found)
            if not any(better.contains(optimum.mode.coefficients) for better in found[:rank])
        ]

    def _stage(self, name: str, compute: Callable[[Checkpoints], ContinuationState | LocalOptimum]) -> Stored | None:
        """The stored result of the next stage. It is None if the path is lost there, and `failure` then says why."""

        def unless_lost(checkpoints: Checkpoints) -> Stored:
            try:
                return compute(checkpoints).stored()
            except (ConvergenceError, LinAlgError) as error:
                return {"failure": str(error)}

        stored = self._checkpoints.stage(f"{name}-{next(self._stage_numbers)}", unless_lost)
        self.failure = stored.get("failure", self.failure)
        return None if "failure" in stored else stored

    def _half_path(self, name: str, compute: Callable[[Checkpoints], ContinuationState]) -> ContinuationState | None:
        stored = self._stage(name, compute)
        return None if stored is None else ContinuationState.restore(stored, self.problem)

    def _descend(self, state: ContinuationState) -> list[LocalOptimum]:
        """The mode that a path's end leads to on exact states. The list is empty if it is lost."""
        stored = self._stage("descent", lambda _: LocalOptimum.near(state))
        return [] if stored is None else [LocalOptimum.restore(stored, self.problem)]

    def follow(self, starts: Sequence[Start]) -> None:
        """Follow a path from each, and keep the new modes."""
        for start in starts:
            end = self._end_of_path(start)
            if end is not None and not self._is_known(end.point):
                self.found = _sort_by_score([*self.found, *self._descend(end)])
            self.troubled |= not (self.found and self.found[0].sound)

    def _end_of_path(self, start: Start) -> ContinuationState | None:
        """None if the path is lost, or if halfway it is far behind one that has led to a mode."""
        instrument = instrument_at_floor(self.layout, self.problem) if start.at_floor else self._best_instrument()
        problem = self.problem.with_prior(start.prior)
        path = ContinuationPath(self.layout, problem, start.symmetric, start.adapts, instrument)
        halfway = self._half_path("loose", lambda _: path.loose_half())
        least = min((optimum.state.early_misfit for optimum in self.found), default=math.inf)
        if halfway is None or halfway.early_misfit > settings.FAR_BEHIND * least + settings.SOUND_MARGIN:
            return None
        return self._half_path("tight", partial(path.tight_half, halfway))

    def _best_instrument(self) -> Tensor | None:
        if not (self.found and self.found[0].sound):
            return None
        return self.found[0].mode.coefficients[self.layout.instrument_rows(self.problem.parametrisation.counts)]

    def _is_known(self, point: Point) -> bool:
        same_prior = [known for known in self.found if known.mode.prior.choices == point.problem.prior.choices]
        return any(known.contains(point.coordinates) for known in same_prior)

    def adapt_priors(self) -> None:
        """Move the most promising modes to the priors that their exact states prefer, which cannot follow noise."""
        tried: list[LocalOptimum] = []
        for _ in range(settings.EXACT_ADAPTATIONS):
            best = self.found[0]
            untried = [other for other in self.found if other not in tried and (other.sound or other is best)]
            chosen = max(untried, key=lambda optimum: optimum.under_preferred.score, default=None)
            if chosen is None or chosen.under_preferred.score < best.score + settings.WORTH_ADAPTING:
                return
            tried.append(chosen)
            old = chosen.state.point
            moved = Point.at(
                old.problem.with_prior(chosen.preferred), chosen.under_preferred.posterior.white, old.latents
            )
            self.found = _sort_by_score([*self.found, *self._descend(replace(chosen.state, point=moved))])
            if self.found[0] is best:  # The step may have been too long for its states, so they take the whole path.
                self.follow([Start(chosen.preferred)])

    def under_final_noise(self) -> list[LocalOptimum]:
        """The modes under the noise that the best one leaves."""
        best = self.found[0]
        final = final_noise(best.state.point, best.mode.gaussian.freedom).problem
        states = [optimum.state for optimum in self.found]
        if not any(noise_differs(state.point.problem, final) for state in states):
            return self.found
        states = [replace(state, point=with_noise_of(state.point, final)) for state in states]
        found = [optimum for state in states for optimum in self._descend(state)]
        if not found:
            raise ConvergenceError(self.failure)
        return _sort_by_score(found)


def _sort_by_score(found: Sequence[LocalOptimum]) -> list[LocalOptimum]:
    return sorted(found, key=lambda optimum: -optimum.score)
