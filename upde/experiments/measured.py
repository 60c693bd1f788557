"""What experiments with measured values share: a noise that a fit estimates, and for series their initial states."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from upde.bayes.initial_states import best_factors
from upde.errors import ConvergenceError
from upde.experiments.base import Experiment, Latent, Linearization
from upde.losses.initial_states import InitialStateSystem, whiten
from upde.losses.term import Normal
from upde.measurement.channels import StateJacobians
from upde.parameters.initial import InitialStates
from upde.parameters.layout import FeltDirections, Layout

GROSS_MISFIT, FUTILE_GAIN = 9.0, 0.05
"""A misfit is gross if the residuals' mean square is so many times the noise's, which makes them three times its size.
A step that lowers such a loss by under the second share is far from making the model suit the data, and ends a descent.
"""
SHARE_OF_NOISE = 0.1
"""A time step's error may be this share of the data's relative noise.

It is estimated at a lower order and at the worst node, and the error at the data is about a tenth of it.
"""
HALVING, FINEST = 1 / 8, 1 / 500
"""The factor on the tolerance that halves a step of third order, and the least that several such factors may reach."""
HARMLESS_ERROR = 0.7
"""The norm of the steps' error at all data, in units of the noise. No estimate is off by more standard deviations."""
SETTLED = 0.05
"""The unknowns, and each initial state, have settled once they could gain so few nats: a third of a standard deviation.
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredExperiment(Experiment):
    """Its loss lacks the noise model's normaliser. The noise's level is `known`, or estimated.

    Where noise persists from one snapshot to the next, or the model is only rough, the data count with a `weight` below
    1. The precision of the noise already holds it.
    """

    layout: Layout
    known: bool
    weight: float = 1.0
    has_evidence = True

    @property
    @abstractmethod
    def precision(self) -> Tensor:
        """That of the noise of each value, as one vector."""

    @property
    @abstractmethod
    def noise_normaliser(self) -> float:
        """The part of the data's −log density, without the weight, that does not depend on what is expected."""

    @abstractmethod
    def with_weight(self, weight: float) -> Self:
        """With another weight."""

    @abstractmethod
    def with_noise_of(self, other: Self) -> Self:
        """With the noise and the weight that the same data have in another experiment, and so its tolerance."""

    @abstractmethod
    def linearize_states(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> StateJacobians:
        """Each state's loss, residuals and Jacobian: along the directions, and then along its initial coefficients."""

    def felt(self, directions: Sequence[Tensor]) -> FeltDirections:
        return self.layout.felt_by(self.states, directions)

    def futile_gain(self, misfit: float) -> float:
        """The gain that is not worth a step from this loss of the data: a share of a gross misfit, and otherwise 0."""
        mean_square = 2 * misfit / self.weight / len(self.precision)
        return FUTILE_GAIN * misfit if mean_square > GROSS_MISFIT else 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class EvolvedExperiment(MeasuredExperiment):
    """Some series, whose initial states are latent variables and are marginalised.

    `initial` turns the latent coefficients (series, count) into initial states. Their prior is part of the loss: each
    series' coefficients are its triangular one of the `prior_factors` (series, count, count) times white noise. `value`
    holds them as they are, and `linearize` lets them follow the unknowns. The tolerance of the time steps is the usual
    one times `refinement`.
    """

    initial: InitialStates
    prior_factors: Tensor
    refinement: float = 1.0
    costly = True

    @property
    @abstractmethod
    def first_states(self) -> slice:
        """Which of the layout's states begin its series."""

    @abstractmethod
    def residuals(self, values: Tensor, latent: Latent) -> Tensor:
        """Those of all its data in units of the noise, as one vector, after evolving the series anew."""

    def refine_steps(self, values: Tensor, latent: Latent) -> Self:
        """With time steps so short that shorter ones would change no estimate. This experiment's are planned already.

        The usual tolerance limits each step's own error. But errors may grow, as they do ahead of a travelling front.
        """
        coarse, of_coarse = self, self.residuals(values, latent)
        while coarse.refinement > FINEST:
            try:
                fine = replace(coarse, refinement=coarse.refinement * HALVING).plan_steps(values, latent)
            except ConvergenceError:
                break
            of_fine = fine.residuals(values, latent)
            if not (of_fine - of_coarse).norm() > HARMLESS_ERROR:
                break
            coarse, of_coarse = fine, of_fine
        return coarse

    def prior_loss(self, latent: Latent) -> Tensor:
        """−log prior of the initial states, without its normaliser."""
        return whiten(self.prior_factors, latent.initial).square().sum((-2, -1)) / 2

    def system(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> InitialStateSystem:
        """Each series' normal equations, along the directions and along its own initial state."""
        return InitialStateSystem.of(
            self.linearize_states(values, directions, latent), latent.initial, self.prior_factors
        )

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        system = self.system(values, directions, latent)
        return _Linearization(system.total(), latent, system, negligible=self._negligible_gain(system))

    def _negligible_gain(self, system: InitialStateSystem) -> float:
        count = len(self.prior_factors)
        all_series = len(self.layout.series) or self.layout.state_count
        of_unknowns = SETTLED * count / all_series  # All experiments together allow it once.
        of_initial_states = min(float(system.predicted_gain.sum()), SETTLED * count)
        return of_unknowns + of_initial_states + self.futile_gain(float(system.data.loss.sum()))

    def normals_by_group(
        self, values: Tensor, directions: Sequence[Tensor], latent: Latent, groups: np.ndarray
    ) -> dict[int, Normal]:
        system = self.system(values, directions, latent)
        groups = groups[self.first_states]
        return {int(group): system.total(np.flatnonzero(groups == group)) for group in np.unique(groups)}

    def occam(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        """What integrating the initial states out adds to the loss."""
        return self.system(values, directions, latent).occam if self.prior_factors.numel() else 0.0

    def latent_freedom(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        return self.weight * self.system(values, directions, latent).freedom if self.prior_factors.numel() else 0.0

    def choose_initial_prior(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Self:
        """With the prior of highest evidence for each initial state, while the unknowns stay as they are."""
        if not self.prior_factors.numel():
            return self
        system = self.system(values, directions, latent)
        return replace(
            self, prior_factors=best_factors(system, self.initial.numbers, self.initial.edges(latent.initial))
        )


@dataclass(frozen=True)
class _Linearization(Linearization):
    system: InitialStateSystem

    def latent_after(self, step: Tensor, length: float) -> Latent:
        return self.latent._replace(initial=self.latent.initial + length * self.system.step(step[None])[0])

    @property
    def latent_count(self) -> int:
        return self.latent.initial.numel()

    @property
    def latent_occam(self) -> float:
        return self.system.occam if self.latent_count else 0.0

    def latents_near(self, steps: Tensor, noise: Tensor) -> Latent:
        if not self.latent_count:
            return self.latent
        departures = self.system.departures(noise.T.unflatten(0, self.latent.initial.shape))
        return self.latent._replace(initial=self.latent.initial + self.system.step(self.part_of(steps)) + departures)
