"""Does a quantity that is held common differ between the conditions? Rao's score test tells from the one fit."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from upde.assessment.result import Fit
from upde.assessment.text.quantities import probability
from upde.assessment.text.statements import contrast_caveat
from upde.assessment.trust.local_analysis import LocalAnalysis
from upde.bayes.gaussian import Information
from upde.bayes.score_test import ScoreTest
from upde.data import Observations
from upde.parameters.unknowns import LearnedFunction, PositiveScalar

PLAIN, SUSPECT = 1e-3, 0.05
"""The p-values of a plain difference, which is low as every fit tests several quantities, and of a possible one."""


def score_tests(local: LocalAnalysis, data: Observations) -> dict[str, float]:
    """The p-value of each learned quantity that all conditions share.

    A scalar that differs makes every function seem to, so those are tested only where no scalar plainly does.
    """
    if len(local.by_condition) == 1:
        return {}
    p_values = {name: _p_value(local, place, changes) for name, place, changes in common_scalars(local, data)}
    if min(p_values.values(), default=1) >= PLAIN:
        p_values |= {name: _p_value(local, place, changes) for name, place, changes in _functions(local)}
    return dict(sorted(p_values.items(), key=lambda pair: pair[1]))


def plainly_differing(p_values: Mapping[str, float]) -> dict[str, str]:
    """Those quantities, each with its reason."""
    return {name: probability(p_value) for name, p_value in p_values.items() if p_value < PLAIN}


def in_doubt(fit: Fit) -> list[str]:
    """The common scalars on which only a second fit can decide.

    An unidentified function can go far to imitate a scalar that differs, and from there the test cannot see the way
    back. So a change that rests on such a function puts them all in doubt.
    """
    if fit.differing or fit.rejected or fit.log_evidence is None:
        return []
    imitation = any(contrast.changed and contrast_caveat(fit, contrast) for contrast in fit.contrasts)
    return [name for name, p_value in fit.common.items() if name in fit.scalars and (p_value < SUSPECT or imitation)]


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


def _p_value(local: LocalAnalysis, place: int, changes: Tensor) -> float:
    """Every condition but the reference may move one unknown's coefficients along the columns of `changes`."""
    rows = local.rows(place)
    others = local.by_condition[1:]
    among_changes = torch.block_diag(*(changes.T @ other.matrix[rows, rows] @ changes for other in others))
    mixed = torch.cat([changes.T @ other.matrix[rows] for other in others])

    common = local.information
    matrix = torch.cat([torch.cat([common.matrix, mixed.T], dim=1), torch.cat([mixed, among_changes], dim=1)])
    vector = torch.cat([common.vector, *(other.vector[rows] @ changes for other in others)])
    return ScoreTest.of(Information(matrix, vector, common.constant), local.prior.factor).p_value()
