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
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.checkpoints import Checkpoints, Stored
from upde.inference.continuation.background import instrument_at_floor
from upde.inference.continuation.path import Path
from upde.inference.continuation.shooting import noise_differs
from upde.inference.continuation.stand import Stand
from upde.inference.descent import Point
from upde.inference.gp.modes import Found, on_exact_states
from upde.inference.gp.starts import Departure, departure_of, enough_openings, smoother_priors
from upde.inference.objective import Objective
from upde.losses.misfit import allowing_for_misfit
from upde.losses.series import tempered


@progress.phase("Searching for the posterior")
def find_modes(objective: Objective, checkpoints: Checkpoints) -> list[Found]:
    """The distinct modes, best first, under the noise level that the best one's residuals give."""
    prior = default_prior(objective.layout)
    stored = checkpoints.stage(
        "modes", lambda inner: {"found": [mode.stored() for mode in _searched(objective, prior, inner)]}
    )
    return [Found.restored(entry, objective, prior) for entry in stored["found"]]


def _searched(objective: Objective, prior: Prior, checkpoints: Checkpoints) -> list[Found]:
    search = _Search(objective, prior, checkpoints)
    enough = enough_openings(objective)
    departures = [departure_of(objective, prior, opening) for opening in settings.INITIAL_PRIORS]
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
    return [
        candidate
        for i, candidate in enumerate(found)
        if not any(other.holds(candidate.mode.coefficients) for other in found[:i])
    ]


class _Search:
    """The modes so far, best first, and why the last path was lost."""

    def __init__(self, objective: Objective, prior: Prior, checkpoints: Checkpoints) -> None:
        self.objective, self.failure = objective, ""
        self._prior, self._checkpoints, self._numbers = prior, checkpoints, count(1)
        self.found: list[Found] = []
        self.troubled = False
        """Whether there was ever no mode yet, or the best one was unsound."""

    def _stage(self, kind: str, compute: Callable[[Checkpoints], Stored]) -> Stored | None:
        """The result of the checkpoints's next stage. It is None if the path is lost there, and `failure` then says
        why.
        """
        stored = self._checkpoints.stage(f"{kind}-{next(self._numbers)}", partial(_unless_lost, compute))
        if "failure" in stored:
            self.failure = stored["failure"]
            return None
        return stored

    def _path_stage(self, kind: str, compute: Callable[[Checkpoints], Stand]) -> Stand | None:
        """Where a path stands after one of its halves, or None if it is lost."""
        stored = self._stage(kind, lambda checkpoints: compute(checkpoints).stored())
        if stored is None:
            return None
        return Stand.restored(stored, self.objective.layout, self.objective.smoothed.channels, self._prior)

    def _descend(self, stand: Stand) -> list[Found]:
        """The mode that a path's end leads to on exact states. The list is empty if it is lost."""
        stored = self._stage("descent", lambda _: on_exact_states(stand).stored())
        return [] if stored is None else [Found.restored(stored, self.objective, self._prior)]

    def follow(self, departures: Sequence[Departure]) -> None:
        """Follow a path from each, and keep the new modes."""
        for departure in departures:
            end = self._end_of(self._path(departure))
            if end is not None and not self._is_known(end):
                self.found = _ranked([*self.found, *self._descend(end)])
            self.troubled |= not (self.found and self.found[0].sound)

    def _path(self, departure: Departure) -> Path:
        layout, smoothed = self.objective.layout, self.objective.smoothed
        instrument = instrument_at_floor(layout, smoothed) if departure.at_floor else self._best_instrument()
        parametrisation = layout.by_coefficients
        return Path(
            layout, smoothed, parametrisation, departure.prior, departure.symmetric, departure.adapts, instrument
        )

    def _end_of(self, path: Path) -> Stand | None:
        """None if the path is lost, or if halfway it is far behind one that has led to a mode."""
        halfway = self._path_stage("loose", lambda _: path.loose_half())
        if halfway is None or self._is_far_behind(halfway):
            return None
        return self._path_stage("tight", lambda checkpoints: path.tight_half(halfway, checkpoints).stand)

    def _is_far_behind(self, stand: Stand) -> bool:
        least = min((found.stand.early_misfit for found in self.found), default=math.inf)
        return stand.early_misfit > settings.FAR_BEHIND * least + settings.SOUND_MARGIN

    def _is_known(self, stand: Stand) -> bool:
        return any(
            known.mode.prior.choices == stand.prior.choices and known.holds(stand.point.c) for known in self.found
        )

    def adapt(self) -> None:
        """Move the most promising modes to the priors that their exact states choose, which cannot follow noise."""
        tried: list[Found] = []
        for _ in range(settings.EXACT_ADAPTATIONS):
            best = self.found[0]
            untried = [
                candidate
                for candidate in self.found
                if candidate not in tried and (candidate.sound or candidate is best)
            ]
            chosen = max(untried, key=lambda candidate: candidate.promise.score, default=None)
            if chosen is None or chosen.promise.score < best.score + settings.WORTH_ADAPTING:
                return
            tried.append(chosen)
            prior, goal, _ = chosen.promise
            moved = replace(chosen.stand, point=Point(goal.mean, goal.white, chosen.stand.point.level), prior=prior)
            self.found = _ranked([*self.found, *self._descend(moved)])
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
        if not any(noise_differs(candidate.stand.likelihood, after) for candidate in self.found):
            return self.found
        stands = [
            replace(
                candidate.stand,
                likelihood=replace(candidate.stand.likelihood, channels=after.channels, weight=after.weight),
            )
            for candidate in self.found
        ]
        found = [mode for stand in stands for mode in self._descend(stand)]
        if not found:
            raise ConvergenceError(self.failure)
        return _ranked(found)

    def _best_instrument(self) -> Tensor | None:
        if not (self.found and self.found[0].sound):
            return None
        c = self.found[0].mode.coefficients
        return c[len(c) - sum(unknown.size for unknown in self.objective.layout.settings) :]


def _unless_lost(compute: Callable[[Checkpoints], Stored], checkpoints: Checkpoints) -> Stored:
    try:
        return compute(checkpoints)
    except (ConvergenceError, torch.linalg.LinAlgError) as error:
        return {"failure": str(error)}


def _ranked(found: Sequence[Found]) -> list[Found]:
    return sorted(found, key=lambda candidate: -candidate.score)
