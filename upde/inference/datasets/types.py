"""Turn a model and individuals of several types into a `Mixture`, as far as each type has enough data."""

from dataclasses import replace
from itertools import product

import numpy as np

from upde.data import Observations
from upde.errors import InputError
from upde.losses.individuals.motion import TooFewSteps, usable_steps
from upde.losses.individuals.sightings import Sightings
from upde.models import AggregationDiffusion
from upde.models.mixture import Mixture

LEAST_PAIRS = 50
"""Fewer could not show even a strong interaction that reaches a tenth of them."""

LEAST_POSITIONS = 10
"""Fewer of one type show nothing of where it likes to be."""


def with_types(model: AggregationDiffusion, data: Observations) -> tuple[Mixture, Observations]:
    """Types with too few data are left out, and two types that seldom meet get no potential. Warnings name both."""
    if data.profiles[0].known:
        raise InputError("data.kappa gives one strength, but with data.type each pair of types has its own.")
    data = _without_rare_types(data)
    names = data.type_names
    counts = _counts(Sightings.of(data, data.profiles), len(names))
    pairs = counts.T @ counts - np.diag(counts.sum(0) + (counts * (counts - 1)).sum(0) // 2)
    unseen = [pair for pair in product(range(len(names)), repeat=2) if pairs[pair] < LEAST_PAIRS]
    if len(unseen) == pairs.size and model.interacts():
        raise InputError(
            f"Too few pairs: no two types have the {LEAST_PAIRS} that an interaction needs. Leave out data.type."
        )
    warnings = [
        f"Too few pairs of {names[a]!r} with {'each other' if a == b else repr(names[b])}: only {pairs[a, b]} are seen "
        "together, so their potential is not fitted."
        for a, b in unseen
        if a <= b and model.interacts()
    ]
    shares = dict(zip(names, (counts.sum(0) / counts.sum()).tolist(), strict=True))
    return Mixture(model.grid, shares, data.moving, unseen, model), replace(data, warnings=(*data.warnings, *warnings))


def _counts(sightings: Sightings, types: int) -> np.ndarray:
    """The individuals (frames, types)."""
    cells = sightings.frames * types + sightings.types
    return np.bincount(cells, minlength=len(sightings.counts) * types).reshape(-1, types)


def has_enough(sightings: Sightings) -> bool:
    """Whether the subjects have enough positions, or enough steps, to be fitted."""
    if not sightings.goes_on.any():
        return sightings.subjects >= LEAST_POSITIONS
    try:
        usable_steps(sightings, 3)
    except TooFewSteps:
        return False
    return True


def _without_rare_types(data: Observations) -> Observations:
    sightings = Sightings.of(data, data.profiles)
    rare = [name for place, name in enumerate(data.type_names) if not has_enough(sightings.of_type(place))]
    if not rare:
        return data
    if len(rare) == len(data.type_names):
        raise InputError(f"Each type has too few {data.kind} to be fitted. Leave out data.type, and set data.ignore.")
    views = (view.at(~np.isin(view.types, rare)) for view in data.profiles if view.types is not None)
    warning = f"These types have too few pairs or steps, and are left out: {', '.join(map(repr, rare))}."
    return replace(data, profiles=tuple(view for view in views if len(view.x)), warnings=(*data.warnings, warning))
