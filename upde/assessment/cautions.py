"""What a reader must know before the numbers of a fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from upde.assessment.result import Fitted, Number
from upde.assessment.verdict import Situation
from upde.inference.objective import Objective
from upde.terms import Response, Scalar

RIVAL_LAG = 3.0
"""A basin whose evidence is within this many nats of the best one's is a rival."""


def cautions(
    objective: Objective, situation: Situation, fitted: Fitted, scalars: Mapping[str, Number]
) -> Iterator[str]:
    """The cautions, gravest first."""
    model, data = objective.model, objective.data
    interaction = any(scalars[name].learned for name in model.amplitudes.values()) or not model.amplitudes
    if interaction and model.interacts() and situation.shapes == 1 and not situation.flat:
        yield "The data hold only one distinct shape, which a potential alone, without W, explains equally well."
    if situation.blurred:
        yield (
            f"The profiles miss the equation by {objective.direct.misfit:.1g} of their size, yet show far less noise. "
            "If they were smoothed, the kernel may be far off: give the raw data."
        )
    if objective.residual != "likelihood" and not objective.noise_free:
        yield (
            f"The data are not exact, and noise biases objective={objective.residual}, often badly. "
            "There are no bands and no verdict; objective=likelihood gives both."
        )
    if objective.residual == "likelihood" and _has_rival(objective):
        yield "A quite different answer explains the data almost as well. The bands cover both."
    if model.unit_mass and fitted.states.max() * model.grid.cell > 0.3**model.grid.dims:
        yield "A fitted profile's peak spans only a few cells of the grid. Raise grid.points, and compare."
    if unstable := [name for name, count in zip(data.names, fitted.unstable, strict=True) if count > 0]:
        names = "; ".join(unstable[:8]) + " and more" * (len(unstable) > 8)
        yield f"Unstable in the fitted model, so not expected to persist in an experiment: {names}."
    for name, term in model.terms.items():
        if isinstance(term, Response) and not model.species:
            low, high, slack = fitted.states.min(), fitted.states.max(), 0.02 * np.ptp(term.limits)
            if low < term.limits[0] - slack or high > term.limits[1] + slack:
                yield f"The states run from {low:.3g} to {high:.3g}, beyond the limits of {name}. Widen them."
    yield from _contradicted(objective, scalars)


def _has_rival(objective: Objective) -> bool:
    best, *others = objective.survey.basins
    return any(
        best.tuned.evidence - other.tuned.evidence < RIVAL_LAG
        and (other.point.c - best.point.c).norm() > 0.3 * best.point.c.norm()
        for other in others
    )


def _contradicted(objective: Objective, scalars: Mapping[str, Number]) -> Iterator[str]:
    for name in objective.unknowns.relative:
        term, number = objective.model.terms[name], scalars[name]
        stated = [profile.known[name] for profile in objective.data.profiles if name in profile.known]
        given = np.mean(stated) if stated else term.value if isinstance(term, Scalar) and term.stated else None
        low, high = number.interval or (number.value, number.value)
        if given is not None and objective.data.mass != "relative" and not 0.95 * low <= given <= 1.05 * high:
            yield (
                f"{name} was given as {given:.4g}, but the data ask for {number.value:.4g}. "
                "A learned kernel's size is always fitted."
            )
