"""Hold a fit against the positions or tracks of individuals."""

import math
from collections.abc import Iterator

import numpy as np

from upde.assessment.estimates import Flaw
from upde.assessment.findings.finding import Departure
from upde.assessment.text.quantities import rounded, unit_of
from upde.assessment.trust.examination import Answer, Examination, examine
from upde.assessment.trust.individuals_goodness import fit_test
from upde.assessment.trust.pair_correlation import PairComparison
from upde.assessment.trust.verdict import Limitations
from upde.inference.individuals.preparation import Prepared
from upde.inference.objective import Objective
from upde.losses.individuals.cohorts import Individuals
from upde.losses.individuals.controls import persists

WEAK = 1.0
"""In kT. Stronger pairs are correlated in ways that the equation for the density leaves out."""

LEAST_CELLS = 4
"""A range of fewer cells is not resolved by the grid."""

IN_PLACE = 0.1
"""If this share of the pattern's variance stays in place, a landscape may be what makes it."""

COARSE = 0.25
"""Once a step spans this share of the reach, the forces at its ends no longer tell those on its way."""

CONTRADICTED = 0.1
"""A given D is contradicted if the steps' scatter differs from it by this share, beyond three of its errors."""


@examine.register
def _of_individuals(term: Individuals, objective: Objective, answer: Answer) -> Examination:
    prepared, forces = objective.individuals, term.forces
    pairs = PairComparison.of(prepared, answer, in_view=objective.data.boundary == "open")
    test = fit_test(prepared, answer, pairs)
    potentials = np.stack(
        [term.felt(answer.estimate.values, cohort)[0, forces.pair].cpu().numpy() for cohort in term.cohorts]
    )
    resolved = forces.range >= LEAST_CELLS * max(forces.grid.spacings)
    attracts = bool(-potentials.min() > np.abs(potentials).max() / 2)
    in_place = not prepared.motions and any(seen.few or persists(seen, share=IN_PLACE) for seen in prepared.sightings)
    limits = Limitations(
        rejected=test.rejected,
        rough=test.rough,
        flat=False,
        one_shape=attracts and in_place and not objective.model.terms["V"].learned,
        confounded=False,
        blurred=False,
        mean_field=resolved and np.abs(potentials).max() < WEAK,
        # Two free functions choose their priors in turn, and W may end up with what a landscape explains as well.
        needless=len(term.layout.free_functions) > 1 and not term.kernel.noticed,
    )
    cautions = tuple(_cautions(objective, answer, potentials, resolved))
    return Examination(test, limits, cautions, correlation=pairs.correlation, flaws=dict(_flaws(objective, prepared)))


def _cautions(objective: Objective, answer: Answer, potentials: np.ndarray, resolved: bool) -> Iterator[str]:
    prepared, model = objective.individuals, objective.model
    for motion, cohort in zip(prepared.motions, prepared.term.cohorts, strict=False):
        rate = math.exp(prepared.term.felt(answer.estimate.values, cohort)[0, -1])
        if abs(math.log(motion.D / rate)) > CONTRADICTED + 3 * motion.error:
            name = objective.data.profiles[cohort.profiles[0]].name
            yield (
                f"The steps of {name!r} show D = {motion.D:.3g}, but the fit has {rate:.3g}, which distorts the "
                "forces. Set D=learn, or D=per_condition if conditions differ."
            )
    reach = float(
        Departure(model.grid.tensor(prepared.term.forces.distances), model.grid.tensor(potentials)).reach.min()
    )
    if (
        model.interacts()
        and (travel := max((motion.travel for motion in prepared.motions), default=0)) > COARSE * reach
    ):
        yield (
            f"A pair's distance changes by about {rounded(travel)} in one frame, which may be too coarse for this "
            "interaction: U comes out too flat and too wide. Use closer frames, or data.kind=positions."
        )
    if model.interacts() and not resolved:
        yield "The grid is too coarse for so short a range. That makes W.csv and κ rough, but not the pair potential."


def _flaws(objective: Objective, prepared: Prepared) -> Iterator[tuple[str, Flaw]]:
    """A localisation error is reported if it stands out from the noise of the steps' covariance."""
    if not prepared.motions:
        return
    motion = max(prepared.motions, key=lambda motion: motion.localisation)
    if -motion.covariance > 3 * motion.memory_error * motion.variance:
        size = f"{rounded(motion.localisation)} {unit_of(objective.data, length=1)}".strip()
        yield "localisation", Flaw(motion.localisation, None, f"Positions have an error of about {size} on each axis.")
