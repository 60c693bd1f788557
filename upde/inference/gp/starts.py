"""The first priors from which the search follows its paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from upde.bayes.evidence import SCALES
from upde.bayes.posterior import Mode
from upde.bayes.priors import Candidates, Choice, Prior
from upde.bayes.smoothness import EDGED, nearest
from upde.inference import settings
from upde.inference.objective import Objective
from upde.inference.settings import InitialPrior
from upde.measurement.links import link_of
from upde.terms import Kernel


class Departure(NamedTuple):
    """Where a path begins: under a `prior`, and otherwise as an `InitialPrior` says."""

    prior: Prior
    symmetric: bool = True
    adapts: bool = False
    at_floor: bool = False


def enough_openings(objective: Objective) -> int:
    """How many are tried if none brings trouble."""
    if not objective.model.interacts() or objective.layout.state_count > settings.ONE_OPENING_ABOVE:
        return 1
    return settings.COSTLY_OPENINGS if objective.layout.costly else settings.USUAL_OPENINGS


def departure_of(objective: Objective, prior: Prior, opening: InitialPrior) -> Departure:
    """An opening, with its choices among the candidates of this `prior`."""
    model, level = objective.model, objective.smoothed.level.view(len(objective.data), -1)
    size = max(1.0, float(level.std(-1).max()) / link_of(model).unit(level))
    for place, (unknown, candidates) in enumerate(zip(objective.layout.unknowns, prior.candidates, strict=True)):
        if candidates.shapes:
            weak = opening.kernel_scale if isinstance(model.terms.get(unknown.name), Kernel) else None
            prior = prior.choosing(
                place, Choice(nearest(candidates.shapes, opening.shape), weak or opening.scale * size)
            )
    return Departure(prior, opening.symmetric, opening.adapts, opening.at_floor)


def smoother_priors(mode: Mode) -> list[Prior]:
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
