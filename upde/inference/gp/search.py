"""The search for the posterior's modes, in the coefficients. No network enters, and nothing is random.

The strategy is multistart over priors. Each opening is followed by penalty continuation, and then on exact states, to a
mode. The first few openings are enough if a sound mode leads throughout; otherwise all are tried. Promising modes then
choose their priors again, and the best one's smoother neighbours come last. The modes are ranked by their evidence,
less a charge for each degree of freedom.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from upde import progress
from upde.bayes.priors import Prior
from upde.bayes.smoothness import default_prior
from upde.errands import in_parallel, offer
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.gp.departures import Departure, departure_of, enough_openings, smoother_priors
from upde.inference.gp.modes import Found, on_exact_states
from upde.inference.journal import Journal, Stored
from upde.inference.objective import Objective
from upde.inference.penalty.background import optics_at_floor
from upde.inference.penalty.descent import Point
from upde.inference.penalty.path import Path
from upde.inference.penalty.shooting import noise_differs
from upde.inference.penalty.stand import Stand
from upde.losses.misfit import allowing_for_misfit
from upde.losses.series import tempered
from upde.numerics.isolation import isolated


@progress.phase("Searching for the posterior")
def find_modes(objective: Objective, journal: Journal) -> list[Found]:
    """The distinct modes, best first, under the noise level that the best one's residuals give."""
    prior = default_prior(objective.layout)
    stored = journal.stage("modes", lambda own: {"found": [mode.stored() for mode in _searched(objective, prior, own)]})
    return [Found.restored(own, objective, prior) for own in stored["found"]]


def _searched(objective: Objective, prior: Prior, journal: Journal) -> list[Found]:
    search = _Search(objective, prior, journal)
    enough = enough_openings(objective)
    departures = [departure_of(objective, prior, opening) for opening in settings.OPENINGS]
    search.follow(departures[:enough])
    if search.troubled:
        search.follow(departures[enough:])
    if not search.found:
        raise ConvergenceError(
            "No start of the likelihood led to states near the data. The model may not suit them at all; "
            f"check the period, and try more grid points. The last one said: {search.failure}"
        )
    search.adapt()
    if enough == settings.USUAL_OPENINGS:
        search.follow([Departure(neighbour) for neighbour in smoother_priors(search.found[0].mode)])
    found = search.under_final_noise()
    return [own for i, own in enumerate(found) if not any(other.holds(own.mode.coefficients) for other in found[:i])]


class _Search:
    """The modes so far, best first, and why the last path was lost."""

    def __init__(self, objective: Objective, prior: Prior, journal: Journal) -> None:
        self.objective, self.failure = objective, ""
        self._prior, self._journal, self._numbers = prior, journal, count(1)
        self.found: list[Found] = []
        self.troubled = False
        """Whether there was ever no mode yet, or the best one was unsound."""

    def _stage(self, kind: str, compute: Callable[[Journal], Stored]) -> Callable[[], Stored]:
        """The journal's next stage, still to be run. One that is lost holds its `failure`."""
        return partial(self._journal.stage, f"{kind}-{next(self._numbers)}", partial(_unless_lost, compute))

    def _settled(self, *stands: Stand) -> list[Found]:
        """The mode that each leads to on exact states, unless it is lost."""
        descents = list(in_parallel([self._stage("descent", partial(_descent, stand)) for stand in stands]))
        return [Found.restored(own, self.objective, self._prior) for own in descents if not self._is_lost(own)]

    def _is_lost(self, stored: Stored) -> bool:
        """If so, this notes why."""
        self.failure = stored.get("failure", self.failure)
        return "failure" in stored

    def follow(self, departures: Sequence[Departure]) -> None:
        """Two at a time, which both begin from what is known before either. So two cores can share them."""
        for first in range(0, len(departures), 2):
            paths = [self._path(own) for own in departures[first : first + 2]]
            halves = in_parallel([self._stage("loose", partial(_loose_half, path)) for path in paths])
            stands = [self._stand(stored) for stored in halves]
            self.troubled |= stands[0] is None and not self.found
            self._tighten([(path, stand) for path, stand in zip(paths, stands, strict=True) if stand is not None])

    def _path(self, departure: Departure) -> Path:
        layout, smoothed = self.objective.layout, self.objective.smoothed
        optics = optics_at_floor(layout, smoothed) if departure.at_floor else self._best_optics()
        chart = layout.by_coefficients
        return Path(layout, smoothed, chart, departure.prior, departure.symmetric, departure.adapts, optics)

    def _tighten(self, halfway: Sequence[tuple[Path, Stand]]) -> None:
        """A path that is far behind the other goes on only if that is lost, so it is not begun beside it."""
        halves = [self._stage("tight", partial(_tight_half, path, stand.stored())) for path, stand in halfway]
        stands = [stand for _, stand in halfway]
        if len(stands) == 2 and not self._far_behind(stands[1], stands[0]):
            halves[1:] = offer(halves[1:])
        for stand, half in zip(stands, halves, strict=True):
            arrived = None if self._far_behind(stand) else self._stand(half())
            if arrived is not None and not self._is_known(arrived):
                self.found = _ranked([*self.found, *self._settled(arrived)])
            self.troubled |= not (self.found and self.found[0].sound)

    def _stand(self, stored: Stored) -> Stand | None:
        if self._is_lost(stored):
            return None
        return Stand.restored(stored, self.objective.layout, self.objective.smoothed.blocks, self._prior)

    def _far_behind(self, stand: Stand, *others: Stand) -> bool:
        rivals = (*others, *(own.stand for own in self.found))
        least = min((own.early_misfit for own in rivals), default=math.inf)
        return stand.early_misfit > settings.FAR_BEHIND * least + settings.SOUND_MARGIN

    def _is_known(self, stand: Stand) -> bool:
        return any(own.mode.prior.choices == stand.prior.choices and own.holds(stand.point.c) for own in self.found)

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
            moved = replace(chosen.stand, point=Point(goal.mean, goal.white, chosen.stand.point.level), prior=prior)
            self.found = _ranked([*self.found, *self._settled(moved)])
            if self.found[0] is best:  # The step may have been too long for its states, so they take the whole path.
                self.follow([Departure(prior)])

    def under_final_noise(self) -> list[Found]:
        """The modes under the noise that the best one leaves."""
        best, objective = self.found[0], self.objective
        values, directions = objective.layout.by_coefficients.jacobian(best.stand.point.c[None])
        after = best.stand.likelihood.with_fitted_noise(
            values, best.mode.gaussian.freedom, known=objective.data.known_noise
        )
        after = allowing_for_misfit(tempered(after, values, directions), values)
        if not any(noise_differs(own.stand.likelihood, after) for own in self.found):
            return self.found
        stands = [
            replace(own.stand, likelihood=replace(own.stand.likelihood, blocks=after.blocks, weight=after.weight))
            for own in self.found
        ]
        if not (found := self._settled(*stands)):
            raise ConvergenceError(self.failure)
        return _ranked(found)

    def _best_optics(self) -> Tensor | None:
        if not (self.found and self.found[0].sound):
            return None
        c = self.found[0].mode.coefficients
        return c[len(c) - sum(own.size for own in self.objective.layout.optical) :]


def _loose_half(path: Path, _: Journal) -> Stored:
    return path.loose_half().stored()


def _tight_half(path: Path, halfway: Stored, journal: Journal) -> Stored:
    stand = Stand.restored(halfway, path.layout, path.smoothed.blocks, path.prior)
    return path.tight_half(stand, journal).stand.stored()


def _descent(stand: Stand, _: Journal) -> Stored:
    return on_exact_states(stand).stored()


@isolated()
@torch.no_grad()
def _unless_lost(compute: Callable[[Journal], Stored], journal: Journal) -> Stored:
    try:
        return compute(journal)
    except (ConvergenceError, torch.linalg.LinAlgError) as error:
        return {"failure": str(error)}


def _ranked(found: Sequence[Found]) -> list[Found]:
    return sorted(found, key=lambda own: -own.score)
