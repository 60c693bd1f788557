"""Time series of profiles. The initial state of each is a latent variable, and is marginalised there."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from upde.bayes.initial_states import best_widths
from upde.experiments.background import subtract_background
from upde.experiments.base import Latent, Linearization
from upde.experiments.profiles import ProfileExperiment
from upde.losses.cache import CachedEvolution, EvolutionCache
from upde.losses.evolved import EvolvedStates
from upde.losses.forward import ForwardMap
from upde.losses.initial_states import InitialStateSystem
from upde.losses.stepping import StepPlan
from upde.losses.term import Normal
from upde.measurement.nuisances import Nuisances, project_out
from upde.parameters.initial import InitialStates

SHARE_OF_NOISE, TOLERANCES = 0.1, (1e-6, 1e-2)
"""A time step's error may be this share of the data's relative noise, within these limits.

It is estimated at a lower order and at the worst node, and the snapshots' own error is about a tenth of it.
"""

SETTLED = 0.05
"""The unknowns, and each initial state, have settled once they could gain so few nats: a third of a standard deviation.
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeSeries(ProfileExperiment):
    """Some series whose snapshots were taken at the same times. Each evolves by the steps of the `plan`.

    `initial` turns the latent coefficients (series, count) into initial states. Their prior is part of the loss: they
    are independent Gaussians with the standard deviations `widths`. `value` holds them as they are, and `linearize`
    lets them follow the unknowns.

    With `restarts` (series, times, *state_shape), this is multiple shooting: each later interval begins at that state.
    """

    initial: InitialStates
    widths: Tensor
    cache: EvolutionCache
    plan: StepPlan = field(default_factory=StepPlan)
    restarts: Tensor | None = None

    costly = True

    @property
    def times(self) -> tuple[float, ...]:
        """Those of each series' snapshots."""
        return self.channel.times

    @property
    def first_states(self) -> slice:
        """Which of the layout's states are its first snapshots."""
        return slice(self.states.start, self.states.stop, len(self.times))

    @cached_property
    def is_initial(self) -> Tensor:
        states = torch.arange(len(self.channel.y), device=self.channel.y.device) // len(self.channel.species)
        return states % len(self.times) == 0

    @property
    def is_given(self) -> Tensor:
        return self.is_initial & (self.widths.shape[1] == 0)

    @cached_property
    def nuisances(self) -> Nuisances:
        """No snapshot can be shifted alone."""
        return Nuisances(self.layout.model, shifted=False)

    def evolution(self, latent: Latent) -> EvolvedStates:
        """The forward map, without a cache."""
        return EvolvedStates(
            self.layout, self.first_states, self.times, self.initial, latent.initial, self.plan, self.restarts
        )

    def forward(self, latent: Latent) -> ForwardMap:
        return CachedEvolution(self.evolution(latent), self.cache)

    def start(self, values: Tensor) -> Latent:
        levels = subtract_background(self.layout, self.smoothed, values[0])
        return Latent(levels, self.initial.guess(levels[:: len(self.times)]))

    def latent_from(self, levels: Tensor) -> Latent:
        return Latent(levels[self.states], self.initial.coefficients(levels[self.first_states]))

    def prior_loss(self, latent: Latent) -> Tensor:
        return (latent.initial / self.widths).square().sum() / 2

    def baseline(self, values: Tensor, latent: Latent) -> Tensor:
        """Snapshots that never change from the first."""
        unchanged = latent.levels[:: len(self.times)].repeat_interleave(len(self.times), dim=0)
        return self.expected(values, latent._replace(levels=unchanged))

    def marginalise_latent(self, columns: Tensor, by_initial: Tensor) -> Tensor:
        columns, by_initial = (
            rows.unflatten(0, (len(self.widths), -1)).flatten(1, 2) for rows in (columns, by_initial)
        )
        return project_out(columns, by_initial).flatten(0, 1)

    def system(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> InitialStateSystem:
        """Each series' normal equations, along the directions and along its own initial state."""
        return InitialStateSystem.of(self.linearize_states(values, directions, latent), latent.initial, self.widths)

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        system = self.system(values, directions, latent)
        return _Linearization(system.total(), latent, system, negligible=self._negligible_gain(system))

    def _negligible_gain(self, system: InitialStateSystem) -> float:
        count = len(self.widths)
        of_unknowns = SETTLED * count / len(self.layout.series)  # All experiments together allow it once.
        of_initial_states = min(float(system.predicted_gain.sum()), SETTLED * count)
        return of_unknowns + of_initial_states + self.futile_gain(float(system.data.loss.sum()))

    def normals_by_group(
        self, values: Tensor, directions: Sequence[Tensor], latent: Latent, groups: np.ndarray
    ) -> dict[int, Normal]:
        system = self.system(values, directions, latent)
        groups = groups[self.first_states]
        return {int(group): system.total(np.flatnonzero(groups == group)) for group in np.unique(groups)}

    def normaliser(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        occam = self.system(values, directions, latent).occam if self.widths.numel() else 0.0
        return super().normaliser(values, directions, latent) + occam

    def latent_freedom(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        return self.weight * self.system(values, directions, latent).freedom if self.widths.numel() else 0.0

    def plan_steps(self, values: Tensor, latent: Latent) -> Self:
        """A plan that is about right stays, so that what was computed with it remains valid."""
        needed = self.evolution(latent).needed_plan(values, self._tolerance)
        return self if self.plan == needed or self.plan.resembles(needed) else replace(self, plan=needed)

    @property
    def _tolerance(self) -> float:
        """From the snapshots that are reached by time steps, which the first is not."""
        y = self.channel.y
        later = self.channel.present & ~self.is_initial[:, None]
        signal_to_noise = (self.channel.noise.score(y, y).weight * y)[later].square().mean().sqrt()
        return float((SHARE_OF_NOISE / signal_to_noise).clamp(*TOLERANCES))

    def choose_initial_prior(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> "TimeSeries":
        """With the prior of highest evidence for each initial state, while the unknowns stay as they are."""
        if not self.widths.numel():
            return self
        return replace(self, widths=best_widths(self.system(values, directions, latent), self.initial.numbers))

    def restart_at(self, levels: Tensor | None) -> "TimeSeries":
        """With multiple shooting from the states of these levels (states, size), or for None without."""
        model = self.layout.model
        states = None if levels is None else model.decode(levels.view(len(self.widths), -1, *model.state_shape))
        return replace(self, restarts=states)

    def estimates(self) -> dict[str, Any]:
        assert self.restarts is None  # Multiple shooting ends within a stage of the search.
        return super().estimates() | {"plan": asdict(self.plan), "widths": self.widths}

    def with_estimates(self, estimates: Mapping[str, Any]) -> "TimeSeries":
        return replace(
            super().with_estimates(estimates), plan=StepPlan(**estimates["plan"]), widths=estimates["widths"]
        )


@dataclass(frozen=True)
class _Linearization(Linearization):
    system: InitialStateSystem

    def latent_after(self, step: Tensor, length: float) -> Latent:
        return self.latent._replace(initial=self.latent.initial + length * self.system.step(step[None])[0])
