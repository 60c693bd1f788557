"""Does the model explain the individuals? Several checks, each of which names its own cause."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

from upde.assessment.estimates import FitTest
from upde.assessment.text.quantities import rounded
from upde.assessment.trust.examination import Answer, Lead
from upde.assessment.trust.goodness import LEVEL, ROUGHLY_RIGHT
from upde.assessment.trust.pair_correlation import PairComparison
from upde.assessment.trust.verdict import IDENTIFIED
from upde.bayes.evidence import marginal
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.score_test import ScoreTest
from upde.experiments.profiles import ProfileExperiment
from upde.inference.alternatives import LANDSCAPE
from upde.inference.datasets.individuals import Individuals
from upde.losses.individuals.controls import settled_distance
from upde.losses.individuals.motion import Motion
from upde.losses.term import Normal

PAIR_WAVES = 12
"""The changes of U that are tried: down to a twelfth of its range."""

FIRST_FEW = (2, 6)
"""One wave of a line with both its phases, and three."""

SLIGHT_MEMORY = 0.05
"""Steps whose correlation dies out from this value on leave D too low by a tenth or more."""

FREEDOM_PER_SNAPSHOT = 4
"""V's freedom biases U by about the root of this ratio, in standard errors."""


class Check(NamedTuple):
    """If its `p_value` is low, that has this `reason`, and may be `grave`. A `rival` may mend it."""

    p_value: float
    grave: bool
    reason: str
    rival: str = ""


def fit_test(individuals: Individuals, answer: Answer, pairs: PairComparison) -> tuple[FitTest, list[Lead]]:
    """The checks share the test's level. The gravest that fails gives the reason, and any may lead to a rival."""
    checks = [
        *_of_motion(individuals),
        *_of_forces(individuals, answer, pairs),
        *_of_freedom(individuals, answer),
        *_of_pairs(individuals, pairs),
        _of_modules(individuals, answer),
    ]
    p_value = min(len(checks) * min(check.p_value for check in checks), 1.0)
    failed = [check for check in checks if len(checks) * check.p_value < LEVEL]
    leads = [Lead(check.rival, len(checks) * check.p_value, float(check in failed)) for check in checks if check.rival]
    explained = None if individuals.motions else float(np.clip(1 - pairs.unexplained, 0, 1))
    if not failed:
        return FitTest(p_value, False, "", explained=explained), leads
    gravest = max(failed, key=lambda check: check.grave)
    return FitTest(p_value, bool(gravest.grave), gravest.reason, not gravest.grave, explained), leads


def _of_motion(individuals: Individuals) -> Iterator[Check]:
    if not individuals.motions:
        return
    misfit = sum((motion.memory / motion.memory_error) ** 2 for motion in individuals.motions)
    worst: Motion = max(individuals.motions, key=lambda motion: abs(motion.memory) / motion.memory_error)
    yield Check(
        float(chdtrc(len(individuals.motions), misfit)),
        abs(worst.memory) > SLIGHT_MEMORY,
        f"steps that are two frames apart have a correlation of {worst.memory:.2f}, which random movement lacks. "
        "If individuals keep their direction, use frames further apart than that lasts, or data.kind=positions. "
        "If the whole view drifts, subtract that first.",
    )


def _of_pairs(individuals: Individuals, pairs: PairComparison) -> Iterator[Check]:
    """Tracks need not be at equilibrium, so their pairs alone cannot reject a fit."""
    found = pairs.correlation
    if np.isnan(found.observed).all():  # Each was alone.
        return
    worst = int(np.nanargmax(np.abs(found.observed - found.expected) / found.error))
    advice = (
        "If the pattern is still forming, that is to be expected. If not, try a free W, or data.kind=positions."
        if individuals.motions
        else "Try a free W with a longer W.range. The pattern may also not be one that forces between pairs make."
    )
    yield Check(
        pairs.p_value,
        not individuals.motions and pairs.unexplained > 1 - ROUGHLY_RIGHT,
        f"at a distance of {rounded(found.r[worst])}, the pair correlation is {found.observed[worst]:.2f}, and the "
        f"model's at equilibrium is {found.expected[worst]:.2f}. {advice}",
    )


def _of_forces(individuals: Individuals, answer: Answer, pairs: PairComparison) -> Iterator[Check]:
    """In few snapshots, a long-range W can follow each one's own unevenness, and these tests would not hold."""
    if all(seen.few for seen in individuals.sightings):
        return
    forces = individuals.forces
    free = {function.name for function in individuals.layout.free_functions}
    # A movie's broad unevenness hardly changes, so chance looks like a landscape. Its tiles keep that out of U.
    if individuals.motions or not any(map(settled_distance, individuals.sightings)):
        inflation = 1 if individuals.motions else max(counted.broadest for counted in pairs.counts)
        yield Check(
            *_score_test(individuals, answer, forces.landscapes(), max(inflation, 1)),
            "the individuals prefer some places in a way that V does not describe, which can pass for an interaction. "
            + ("Try a wider network for V." if "V" in free else "Fit again with V=mlp."),
            LANDSCAPE,
        )
    yield Check(
        *_score_test(individuals, answer, forces.embed(forces.pair, forces.pair_waves(PAIR_WAVES))),
        "the individuals feel each other in a way that W does not describe. "
        + ("Try a wider network for W, or fewer constraints." if "W" in free else "Fit again with W=mlp."),
    )


def _of_freedom(individuals: Individuals, answer: Answer) -> Iterator[Check]:
    """A free V can put a well under each individual. Repulsion then fills those of the others, and seems to fit."""
    layout = individuals.layout
    places = [
        place
        for place, unknown in enumerate(layout.unknowns)
        if unknown.name == "V" and unknown in layout.free_functions
    ]
    if individuals.motions or not places or answer.posterior is None:
        return
    mode = answer.posterior.modes[0]
    box = individuals.sightings[0].box
    information = Information(*marginal(mode.information, mode.prior, places[0]), 0.0)
    freedom = Gaussian.of(information, mode.prior.factors[places[0]]).freedom
    snapshots = sum(seen.snapshots for seen in individuals.sightings)
    potential = individuals.experiments[0].true_forces(answer.estimate.values)[0, individuals.forces.pair].cpu().numpy()
    repulsion = (
        individuals.experiments[0].count
        / box.volume
        * potential[:-1]
        @ np.diff([box.ball(r) for r in individuals.forces.distances])
    )
    if freedom > FREEDOM_PER_SNAPSHOT * snapshots and repulsion > 1:
        yield Check(
            0.0,
            True,
            f"V has {freedom:.0f} free numbers for {snapshots} snapshot{'s' * (snapshots > 1)}, so it can follow "
            "single individuals, which passes for repulsion. Add snapshots, or take V=zero or a family for V.",
        )


def _of_modules(individuals: Individuals, answer: Answer) -> Check:
    """The score tests take a free function as able to follow its posterior. A constrained one may not be."""
    assert answer.posterior is not None
    mode = answer.posterior.modes[0]
    coefficients = individuals.layout.coefficients(answer.weights)[0]
    excess = mode.information.loss(coefficients) - mode.information.loss(mode.gaussian.mean)
    return Check(
        float(chdtrc(max(mode.gaussian.freedom, 1), 2 * max(excess, 0))),
        True,
        "the learned functions cannot take the form that the data ask for. W.monotone allows no repulsion, and few "
        "modes or a narrow network allow no detail.",
    )


def _score_test(individuals: Individuals, answer: Answer, further: Tensor, inflation: float = 1) -> tuple[float, bool]:
    """Rao's test of `further` changes of the forces, and whether allowing for them would change the answer much.

    Their scores may vary by `inflation` times as much as the data term says.
    """
    assert answer.posterior is not None
    layout, values = individuals.layout, answer.estimate.values
    coefficients = layout.coefficients(answer.weights)
    _, directions = layout.by_coefficients.jacobian(coefficients)
    normal = Normal.total([cohort.normal(values, directions, further[None]) for cohort in individuals.experiments])
    for experiment, latent in answer.point.select(ProfileExperiment):  # In a joint fit, they hold the unknowns too.
        rows = torch.arange(coefficients.shape[1], device=values.device)
        normal.accumulate(experiment.linearize(values, directions, latent).normal, rows=rows)
    information = Information.at(torch.cat([coefficients[0], 0 * further[:, 0]]), normal)
    test = ScoreTest.of(information, answer.posterior.modes[0].prior.factor)
    # A broad change would drown among the many fine ones, so the first few are also tried alone.
    counts = [*(few for few in FIRST_FEW if few < len(further)), len(further)]
    p_value = len(counts) * min(test.restrict(slice(count)).inflate(inflation).p_value() for count in counts)

    step = torch.linalg.solve(test.covariance + torch.diag(torch.ones_like(test.score)), test.score)
    cohort = individuals.experiments[0]
    of_tables = torch.cat(list(layout.of_tables(cohort.force_changes(values, directions))), dim=1)[0]
    change = step @ further + (test.response @ step)[: len(of_tables)] @ of_tables
    part = individuals.forces.pair if layout.model.interacts() else individuals.forces.field
    return min(p_value, 1.0), bool(change[part].norm() > IDENTIFIED * cohort.true_forces(values)[0, part].norm())
