"""Hold a fit against the positions or tracks of individuals."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from upde.assessment.estimates import Flaw
from upde.assessment.findings.curves import Reporter
from upde.assessment.findings.finding import Departure
from upde.assessment.findings.pair_potential import pair_potential
from upde.assessment.text.quantities import rounded, unit_of
from upde.assessment.trust.examination import Answer, Examination, examine
from upde.assessment.trust.individuals_goodness import fit_test
from upde.assessment.trust.pair_correlation import PairComparison
from upde.assessment.trust.verdict import Limitations
from upde.experiments.tracks import FIELD_MODES
from upde.inference.datasets.individuals import Individuals
from upde.losses.individuals.controls import persists
from upde.losses.term import Normal

WEAK = 1.0
"""In kT. Stronger pairs are correlated in ways that the equation for the density leaves out."""

LEAST_CELLS = 4
"""A range of fewer cells is not resolved by the grid."""

IN_PLACE = 0.1
"""If this share of the pattern's variance stays in place, a landscape may be what makes it."""

STANDS_OUT = 2.5
"""In standard errors. A pair potential that is less clear beside a free landscape may be made by that."""

COARSE = 0.25
"""Once a step spans this share of the reach, the forces at its ends no longer tell those on its way."""

CONTRADICTED = 0.1
"""A given D is contradicted if the steps' scatter differs from it by this share, beyond three of its errors."""


@examine.register
def _of_individuals(individuals: Individuals, answer: Answer) -> Examination:
    forces = individuals.forces
    pairs = PairComparison.of(individuals, answer)
    test, leads = fit_test(individuals, answer, pairs)
    potentials = np.stack(
        [cohort.true_forces(answer.estimate.values)[0, forces.pair].cpu().numpy() for cohort in individuals.experiments]
    )
    resolved = forces.range >= LEAST_CELLS * max(forces.grid.spacings)
    attracts = bool(-potentials.min() > np.abs(potentials).max() / 2)
    in_place = not individuals.motions and any(
        seen.few or persists(seen, share=IN_PLACE) for seen in individuals.sightings
    )
    limits = Limitations(
        rejected=test.rejected,
        rough=test.rough,
        flat=False,
        one_shape=attracts and in_place and not individuals.model.terms["V"].learned,
        confounded=False,
        blurred=False,
        imitable=bool(individuals.motions) and _beside_landscape(individuals, answer) < STANDS_OUT,
        positions_alone=not individuals.motions,
        mean_field=resolved and np.abs(potentials).max() < WEAK,
        # Two free functions choose their priors in turn, and W may end up with what a landscape explains as well.
        needless=len(individuals.layout.free_functions) > 1 and not individuals.experiments[0].kernel.noticed,
    )
    cautions = tuple(_cautions(individuals, answer, potentials, resolved))
    assert answer.draws is not None
    pair = pair_potential(Reporter(individuals.layout), individuals, answer.estimate, answer.draws)
    flaws = dict(_flaws(individuals))
    return Examination(test, limits, cautions, pair=pair, correlation=pairs.correlation, flaws=flaws, leads=leads)


def _beside_landscape(individuals: Individuals, answer: Answer) -> float:
    """The size of the fitted pair potential in standard errors, if any landscape that the tracks can show is free too.

    Neighbours move and a landscape stays, so a true interaction keeps most of its significance.
    """
    forces, values = individuals.forces, answer.estimate.values
    waves = forces.embed(forces.field, forces.field_waves(FIELD_MODES[forces.grid.dims])[1])
    normals = []
    for cohort in individuals.experiments:
        fitted = cohort.true_forces(values)
        along = torch.cat([forces.embed(forces.pair, fitted[:, forces.pair]), waves])
        normals.append(cohort.term.normal(fitted, [along[None]]))
    _, gradient, matrix = (part[0] for part in Normal.total(normals))
    covariance = torch.linalg.inv(matrix + torch.diag(torch.ones_like(gradient)))  # Each wave may be 1 kT high.
    return float((1 - covariance[0] @ gradient) / covariance[0, 0].sqrt())


def _cautions(individuals: Individuals, answer: Answer, potentials: np.ndarray, resolved: bool) -> Iterator[str]:
    model = individuals.model
    for motion, cohort in zip(individuals.motions, individuals.experiments, strict=False):
        rate = math.exp(cohort.true_forces(answer.estimate.values)[0, -1])
        if abs(math.log(motion.D / rate)) > CONTRADICTED + 3 * motion.error:
            name = individuals.data.profiles[cohort.profiles[0]].name
            yield (
                f"The steps of {name!r} show D = {motion.D:.3g}, but the fit has {rate:.3g}, which distorts the "
                "forces. Set D=learn, or D=per_condition if conditions differ."
            )
    reach = float(Departure(model.grid.tensor(individuals.forces.distances), model.grid.tensor(potentials)).reach.min())
    if (
        model.interacts()
        and (travel := max((motion.travel for motion in individuals.motions), default=0)) > COARSE * reach
    ):
        yield (
            f"A pair's distance changes by about {rounded(travel)} in one frame, which may be too coarse for this "
            "interaction: U comes out too flat and too wide. Use closer frames, or data.kind=positions."
        )
    if model.interacts() and not resolved:
        yield "The grid is too coarse for so short a range. That makes W.csv and κ rough, but not the pair potential."


def _flaws(individuals: Individuals) -> Iterator[tuple[str, Flaw]]:
    """A localisation error is reported if it stands out from the noise of the steps' covariance."""
    if not individuals.motions:
        return
    motion = max(individuals.motions, key=lambda motion: motion.localisation)
    if -motion.covariance > 3 * motion.memory_error * motion.variance:
        size = f"{rounded(motion.localisation)} {unit_of(individuals.data, length=1)}".strip()
        yield "localisation", Flaw(motion.localisation, None, f"Positions have an error of about {size} on each axis.")
