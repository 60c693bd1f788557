"""Series of readings: any expressions of the state, each at its own time and place. Species may be hidden."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from upde.experiments.base import Latent
from upde.experiments.measured import SHARE_OF_NOISE, EvolvedExperiment
from upde.losses.readings import ReadingsMap, Schedule
from upde.measurement.channels import StateJacobians
from upde.measurement.noise.base import Residuals, Score
from upde.measurement.readouts import Readout

TOLERANCES = (1e-5, 3e-3)
"""The least and the greatest relative error that a time step is allowed. A reading may be of the state's faint tail."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesOfReadings(EvolvedExperiment):
    """The series that are these `states` of the layout. They begin at the `start_time`, and have the same `readouts`.

    Only the species at the places `measured` have latent initial states, for which `guess` holds the first levels
    (series, size). The latent levels are those of the initial states. Only the share `horizon` of the duration counts.
    """

    states: slice = field()
    readouts: tuple[Readout, ...]
    measured: tuple[int, ...]
    guess: Tensor
    start_time: float
    schedule: Schedule = field(default_factory=Schedule)
    horizon: float = 1.0

    @property
    def first_states(self) -> slice:
        return self.states

    @property
    def end_time(self) -> float:
        """That of the last reading."""
        return max(float(readout.times.max()) for readout in self.readouts)

    @cached_property
    def forward(self) -> ReadingsMap:
        """The map to the expected values."""
        return ReadingsMap(self.layout, self.states, self.readouts, self.measured, self.initial, self.schedule)

    def start(self, values: Tensor) -> Latent:
        return Latent(self.guess, self.initial.guess(self.guess))

    def latent_from(self, levels: Tensor) -> Latent:
        return Latent(levels[self.states], self.initial.coefficients(levels[self.states]))

    def plan_steps(self, values: Tensor, latent: Latent) -> Self:
        scores = [
            (readout.noise.score(readout.y, readout.y).weight * readout.y)[readout.present] for readout in self.readouts
        ]
        signal_to_noise = max(float(score.square().mean().sqrt()) for score in scores)
        tol = min(max(SHARE_OF_NOISE / max(signal_to_noise, 1e-300), TOLERANCES[0]), TOLERANCES[1])
        end = self.end_time - (1 - self.horizon) * (self.end_time - self.start_time)
        return replace(
            self, schedule=self.forward.plan(values, latent.initial, self.start_time, end, tol * self.refinement)
        )

    # The loss

    def expected(self, values: Tensor, latent: Latent) -> list[Tensor]:
        """Each readout's expected values (batch, series, n)."""
        return [stack[0] for stack in self.forward.expected(values, latent.initial)]

    def _scores(self, expected: Sequence[Tensor]) -> list[Score]:
        scores = []
        for readout, mean in zip(self.readouts, expected, strict=True):
            counted = readout.times <= self.schedule.knots[-1]
            scores.append(Score(*(part * counted for part in readout.noise.score(readout.y, mean))))
        return scores

    def _misfit(self, expected: Sequence[Tensor]) -> Tensor:
        return torch.stack([score.loss.sum((-2, -1)) for score in self._scores(expected)]).sum(0)

    def residuals(self, values: Tensor, latent: Latent) -> Tensor:
        return torch.cat([score.residual.flatten() for score in self._scores(self.expected(values, latent))])

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        return self._misfit(self.expected(values, latent)) + self.prior_loss(latent)

    def solve(self, values: Tensor, latent: Latent) -> tuple[Latent, float]:
        levels = self.initial.states(latent.initial).flatten(1) if self.prior_factors.numel() else latent.levels
        return latent._replace(levels=levels), float(self.value(values, latent))

    def linearize_states(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> StateJacobians:
        stacks = self.forward.expected(values, latent.initial, directions)
        scores = self._scores([stack[0] for stack in stacks])
        jacobian = torch.cat([stack[1:] * score.weight for stack, score in zip(stacks, scores, strict=True)], dim=-1)
        loss, residual, _ = (torch.cat(parts, dim=-1) for parts in zip(*scores, strict=True))
        return StateJacobians(loss.sum(-1), residual, jacobian.movedim(0, -1))

    def normaliser(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        """The weight only widens the posterior, so what it takes off the loss is put back."""
        of_weight = 0.0
        if self.weight != 1:
            of_weight = float(self._misfit(self.expected(values, latent))) * (1 / self.weight - 1)
        return self.noise_normaliser + of_weight + self.occam(values, directions, latent)

    # Noise

    @property
    def precision(self) -> Tensor:
        return torch.cat([readout.noise.precision[readout.present] for readout in self.readouts])

    @property
    def noise_normaliser(self) -> float:
        return sum(float(readout.noise.normaliser(readout.y)) for readout in self.with_weight(1.0).readouts)

    def with_weight(self, weight: float) -> Self:
        if weight == self.weight:
            return self
        readouts = (readout.with_precision(readout.noise.precision * weight / self.weight) for readout in self.readouts)
        return replace(self, readouts=tuple(readouts), weight=weight)

    def with_noise_of(self, other: Self) -> Self:
        return replace(self, readouts=other.readouts, weight=other.weight, refinement=other.refinement)

    def refit_noise(self, values: Tensor, latent: Latent, used_share: float) -> Self:
        """With the noise that each column's residuals show. The fit has used this share of their degrees of freedom."""
        readouts = []
        for readout, mean in zip(self.readouts, self.expected(values, latent), strict=True):
            fit = Residuals(
                readout.noise, readout.y, readout.given_precision, mean[0], used_share * readout.present.sum(-1)
            )
            readouts.append(replace(readout, noise=readout.noise.refit([fit], known=self.known)[0]))
        return replace(self, readouts=tuple(readouts), weight=1.0).with_weight(self.weight)

    def estimates(self) -> dict[str, Any]:
        assert self.horizon == 1  # A shorter one ends within a stage of the search.
        noises = [readout.noise.estimated for readout in self.readouts]
        steps = {"schedule": vars(self.schedule), "refinement": self.refinement}
        return {"noises": noises, "weight": self.weight, "prior_factors": self.prior_factors} | steps

    def with_estimates(self, estimates: Mapping[str, Any]) -> Self:
        pairs = zip(self.readouts, estimates["noises"], strict=True)
        return replace(
            self,
            readouts=tuple(replace(readout, noise=replace(readout.noise, **noise)) for readout, noise in pairs),
            weight=estimates["weight"],
            schedule=Schedule(tuple(estimates["schedule"]["knots"]), estimates["schedule"]["tol"]),
            prior_factors=estimates["prior_factors"],
            refinement=estimates["refinement"],
        )
