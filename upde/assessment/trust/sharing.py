"""Does a quantity that is held common differ between the conditions? Rao's score test tells from the one fit."""

from collections.abc import Iterator

import torch
from torch import Tensor

from upde.assessment.trust.examination import Lead
from upde.assessment.trust.local_analysis import LocalAnalysis
from upde.bayes.gaussian import Information
from upde.bayes.score_test import ScoreTest
from upde.data import Observations
from upde.experiments.noise import weight_of
from upde.inference.alternatives import per_condition_name
from upde.parameters.unknowns import LearnedFunction, PositiveScalar

PLAIN = 1e-3
"""The p-value of a plain difference. It is low, as every fit tests several quantities."""


def probe_sharing(local: LocalAnalysis, data: Observations) -> dict[str, Lead]:
    """For each learned quantity that all named conditions share, by its name, with the clearest difference first.

    A scalar that differs makes every function seem to, so those are tested only where no scalar plainly does.
    """
    if len(local.by_condition) == 1:
        return {}
    weight = weight_of(local.point.problem)

    def lead(name: str, place: int, changes: Tensor) -> Lead:
        statistic, freedom = _test(local, place, changes).statistic(least_variance=1)
        return Lead.of(
            per_condition_name(local.layout.model.given_name(name)), statistic / weight, freedom, local.excess, weight
        )

    leads = {name: lead(name, place, changes) for name, place, changes in common_scalars(local, data)}
    if all(found.p_value >= PLAIN for found in leads.values()):
        leads |= {name: lead(name, place, changes) for name, place, changes in _functions(local)}
    clearest: dict[str, Lead] = {}
    for name, found in sorted(leads.items(), key=lambda pair: pair[1].p_value):
        clearest.setdefault(local.layout.model.given_name(name), found)  # All types' copies of a term differ, or none.
    return clearest


def common_scalars(local: LocalAnalysis, data: Observations) -> list[tuple[str, int, Tensor]]:
    """Each one that is learned, the unknown that holds it, and the change of coefficients that multiplies it by e."""
    return [scalar for scalar in _scalars(local) if scalar[0] not in data.profiles[0].known]


def _scalars(local: LocalAnalysis) -> Iterator[tuple[str, int, Tensor]]:
    layout = local.layout
    learned = {unknown.name for unknown in layout.terms}
    for place, unknown in enumerate(layout.terms):
        strength = layout.model.amplitudes.get(unknown.name)
        if isinstance(unknown, PositiveScalar) and unknown.size == 1:
            yield unknown.name, place, local.point.values.new_ones(1, 1)
        elif isinstance(unknown, LearnedFunction) and unknown.copies == 1 and strength and strength not in learned:
            yield strength, place, unknown.scaling(local.point.coordinates[local.rows(place)])[:, None]


def _functions(local: LocalAnalysis) -> Iterator[tuple[str, int, Tensor]]:
    """Each common function, with all the changes that its prior allows."""
    for place, unknown in enumerate(local.layout.terms):
        if isinstance(unknown, LearnedFunction) and unknown.copies == 1:
            yield unknown.name, place, local.prior.factors[place]


def _test(local: LocalAnalysis, place: int, changes: Tensor) -> ScoreTest:
    """Every condition but the reference may move one unknown's coefficients along the columns of `changes`."""
    rows = local.rows(place)
    others = local.by_condition[1:]
    among_changes = torch.block_diag(*(changes.T @ other.matrix[rows, rows] @ changes for other in others))
    mixed = torch.cat([changes.T @ other.matrix[rows] for other in others])

    common = local.information
    matrix = torch.cat([torch.cat([common.matrix, mixed.T], dim=1), torch.cat([mixed, among_changes], dim=1)])
    vector = torch.cat([common.vector, *(other.vector[rows] @ changes for other in others)])
    return ScoreTest.of(Information(matrix, vector, common.constant), local.prior.factor)
