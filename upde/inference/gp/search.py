"""The search for the posterior's modes, in the coefficients. No network enters, and nothing is random.

The strategy is multistart over priors. Each opening is followed by penalty continuation, and then on exact states, to a
mode. The first few openings are enough if a sound mode leads throughout; otherwise all are tried. Promising modes then
choose their priors again, and the best one's smoother neighbours come last. The modes are ranked by their evidence,
less a charge for each degree of freedom.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from upde import progress
from upde.bayes.evidence import SCALES
from upde.bayes.posterior import Mode
from upde.bayes.priors import Candidates, Choice, Prior
from upde.bayes.smoothness import EDGED, default_prior, nearest
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.gp.modes import Found, on_exact_states
from upde.inference.journal import Journal, Stored
from upde.inference.objective import Objective
from upde.inference.penalty.background import optics_at_floor
from upde.inference.penalty.descent import Point
from upde.inference.penalty.path import follow_path
from upde.inference.penalty.shooting import noise_differs
from upde.inference.penalty.stand import Stand
from upde.inference.settings import Opening
from upde.losses.misfit import allowing_for_misfit
from upde.losses.series import tempered
from upde.measurement.links import link_of
from upde.terms import Kernel


@progress.phase("Searching for the posterior")
def find_modes(objective: Objective, journal: Journal) -> list[Found]:
    """The distinct modes, best first, under the noise level that the best one's residuals give."""
    prior = default_prior(objective.layout)
    stored = journal.stage("modes", lambda own: {"found": [mode.stored() for mode in _searched(objective, prior, own)]})
    return [Found.restored(own, objective, prior) for own in stored["found"]]


def _searched(objective: Objective, prior: Prior, journal: Journal) -> list[Found]:
    search = _Search(objective, prior, journal)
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

    def _descent(self, descend: Callable[[Journal], Found | None]) -> list[Found]:
        """As the journal's next stage. It gives one mode, or none if it is lost or ends at a known one."""

        def outcome(journal: Journal) -> Stored:
            try:
                found = descend(journal)
            except (ConvergenceError, torch.linalg.LinAlgError) as error:
                return {"failure": str(error)}
            return {} if found is None else {"found": found.stored()}

        stored = self._journal.stage(f"descent-{next(self._numbers)}", outcome)
        self.failure = stored.get("failure", self.failure)
        return [Found.restored(stored["found"], self.objective, self._prior)] if "found" in stored else []

    def _settled(self, stand: Stand) -> list[Found]:
        return self._descent(lambda _: on_exact_states(stand))

    def follow(self, prior: Prior, *, symmetric: bool, adapts: bool, at_floor: bool = False) -> None:
        layout, smoothed = self.objective.layout, self.objective.smoothed

        def descend(journal: Journal) -> Found | None:
            stand = follow_path(
                layout,
                smoothed,
                layout.by_coefficients,
                prior,
                symmetric=symmetric,
                adapts=adapts,
                rival=min((own.stand.early_misfit for own in self.found), default=math.inf),
                optics=optics_at_floor(layout, smoothed) if at_floor else self._best_optics(),
                journal=journal,
            ).stand
            same_prior = (own for own in self.found if own.mode.prior.choices == stand.prior.choices)
            return None if any(own.holds(stand.point.c) for own in same_prior) else on_exact_states(stand)

        self.found = _ranked([*self.found, *self._descent(descend)])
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
            moved = replace(chosen.stand, point=Point(goal.mean, goal.white, chosen.stand.point.level), prior=prior)
            self.found = _ranked([*self.found, *self._settled(moved)])
            if self.found[0] is best:  # The step may have been too long for its states, so they take the whole path.
                self.follow(prior, symmetric=True, adapts=False)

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
        if not (found := [own for stand in stands for own in self._settled(stand)]):
            raise ConvergenceError(self.failure)
        return _ranked(found)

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
