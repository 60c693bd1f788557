"""A likelihood near its estimate, condition by condition. The evidence, tests between conditions and design use it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Prior
from upde.losses.likelihood import Likelihood

MAX_CONDITIONS = 24
"""Each costs a matrix of the size of all unknowns. More than so many are not told apart."""


@dataclass(frozen=True)
class Linearised:
    """The `likelihood`, under the noise that its residuals show, at the `values` (1, n) with these `coefficients`.

    `by_condition` is what each named condition's data say about the coefficients, or else what all data say together.
    `directions` are each unknown's derivatives by its coefficients. The series' first states are integrated out.
    """

    likelihood: Likelihood
    values: Tensor
    coefficients: Tensor
    directions: Sequence[Tensor]
    by_condition: Sequence[Information]
    prior: Prior
    occam_of_starts: float

    @classmethod
    def at(cls, likelihood: Likelihood, weights: Tensor, mode: Mode, *, known_noise: bool) -> "Linearised":
        """At the weights (1, p), which stand for this mode."""
        layout, conditions = likelihood.layout, likelihood.layout.conditions
        values, coefficients = layout.by_weights.values(weights), layout.coefficients(weights)
        directions = layout.by_coefficients.jacobian(coefficients)[1]
        likelihood = replace(likelihood, anchor=likelihood.levels(values)[0])
        likelihood = likelihood.with_fitted_noise(values, mode.gaussian.freedom, known=known_noise)
        apart = conditions.named and len(conditions) <= MAX_CONDITIONS
        normals, occam = likelihood.grouped(
            values, directions, conditions.groups if apart else np.zeros_like(conditions.groups)
        )
        by_condition = [Information.at(coefficients[0], normal) for normal in normals]
        return cls(likelihood, values, coefficients[0], directions, by_condition, mode.prior, occam)

    @cached_property
    def information(self) -> Information:
        """What all data say."""
        return Information.total(self.by_condition)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Laplace approximation under the mode's prior."""
        return Gaussian.of(self.information, self.prior.factor)

    def rows(self, place: int) -> slice:
        """Where one unknown's coefficients are among all."""
        counts = self.likelihood.layout.by_coefficients.counts
        return slice(sum(counts[:place]), sum(counts[: place + 1]))
