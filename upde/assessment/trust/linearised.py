"""A likelihood near its estimate, condition by condition. The evidence, tests between conditions and design use it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.bayes.gaussian import Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Prior
from upde.losses.individuals.cohorts import Individuals
from upde.losses.likelihood import Likelihood
from upde.parameters.layout import Layout

MAX_CONDITIONS = 24
"""Each costs a matrix of the size of all unknowns. More than so many are not told apart."""


@dataclass(frozen=True)
class Local:
    """A data term near the `values` (1, n), which have these `coefficients`.

    `by_condition` is what each named condition's data say about the coefficients, or else what all data say together.
    """

    layout: Layout
    values: Tensor
    coefficients: Tensor
    by_condition: Sequence[Information]
    prior: Prior

    @staticmethod
    def of_cohorts(term: Individuals, weights: Tensor, mode: Mode) -> "Local":
        """At the weights (1, p), which stand for this mode."""
        layout, parts = term.layout, dict[int, list[Information]]()
        values, coefficients = layout.by_weights.values(weights), layout.coefficients(weights)
        directions, apart = layout.by_coefficients.jacobian(coefficients)[1], _told_apart(layout)
        for cohort in term.cohorts:
            information = Information.at(coefficients[0], term.normal_of(cohort, values, directions))
            parts.setdefault(int(apart[cohort.profiles[0]]), []).append(information)
        return Local(
            layout,
            values,
            coefficients[0],
            [Information.total(parts[condition]) for condition in sorted(parts)],
            mode.prior,
        )

    @cached_property
    def information(self) -> Information:
        """What all data say."""
        return Information.total(self.by_condition)

    def rows(self, place: int) -> slice:
        """Where one unknown's coefficients are among all."""
        counts = self.layout.by_coefficients.counts
        return slice(sum(counts[:place]), sum(counts[: place + 1]))


@dataclass(frozen=True)
class Linearised(Local):
    """That of a `likelihood`, under the noise that its residuals show. The series' first states are integrated out.

    `directions` are each unknown's derivatives by its coefficients.
    """

    likelihood: Likelihood
    directions: Sequence[Tensor]
    occam_of_starts: float

    @classmethod
    def at(cls, likelihood: Likelihood, weights: Tensor, mode: Mode, *, known_noise: bool) -> "Linearised":
        """At the weights (1, p), which stand for this mode."""
        layout = likelihood.layout
        values, coefficients = layout.by_weights.values(weights), layout.coefficients(weights)
        directions = layout.by_coefficients.jacobian(coefficients)[1]
        likelihood = replace(likelihood, anchor=likelihood.levels(values)[0])
        likelihood = likelihood.with_fitted_noise(values, mode.gaussian.freedom, known=known_noise)
        normals, occam = likelihood.grouped(values, directions, _told_apart(layout))
        by_condition = [Information.at(coefficients[0], normal) for normal in normals]
        return cls(layout, values, coefficients[0], by_condition, mode.prior, likelihood, directions, occam)


def _told_apart(layout: Layout) -> np.ndarray:
    """Each state's condition, or 0 for all."""
    conditions = layout.conditions
    return conditions.groups * (conditions.named and len(conditions) <= MAX_CONDITIONS)
