"""A problem at one point: its loss there, its Gauss–Newton model, and Laplace's approximation of the evidence."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from upde.bayes.evidence import Weighed
from upde.bayes.gaussian import Gaussian, Information, nearest_white
from upde.bayes.posterior import Mode
from upde.experiments.base import Experiment, Latent, Linearization
from upde.experiments.problem import Kind, Latents, Problem
from upde.losses.term import Normal
from upde.parameters.layout import Layout


class GroupNormal(NamedTuple):
    """The `normal` equations of one `group` of states, along some `rows` of the coordinates, or for None along all."""

    group: int
    normal: Normal
    rows: Tensor | None


@dataclass(frozen=True, eq=False)
class Point:
    """A `problem` at some `coordinates` (p,), with the `values` (1, n) that they give, and its `latents`.

    `white` is the same point as standard normal noise under the prior. Only after `of_weights` do the three not follow
    from each other exactly.

    A point never changes. It keeps each experiment's loss and linearisation once they are computed, keyed by that
    experiment's identity, and `in_problem` hands them on.
    """

    problem: Problem
    coordinates: Tensor
    white: Tensor
    values: Tensor
    latents: Latents
    _losses: Mapping[Experiment, float] = field(default_factory=dict)
    _linearizations: dict[Experiment, Linearization] = field(default_factory=dict)

    @classmethod
    def at(cls, problem: Problem, white: Tensor, latents: Latents) -> "Point":
        """The point whose coordinates are `prior.factor` @ `white`."""
        coordinates = problem.prior.factor @ white
        return cls(problem, coordinates, white, problem.parametrisation.values(coordinates[None]), latents)

    @classmethod
    def of_weights(cls, problem: Problem, layout: Layout, weights: Tensor, latents: Latents) -> "Point":
        """The values of some weights (1, p) in a problem of coefficients, which may describe them only nearly."""
        coefficients = layout.coefficients(weights)[0]
        white = nearest_white(problem.prior.factor, coefficients)
        return cls(problem, coefficients, white, layout.by_weights.values(weights), latents)

    def at_mode(self, mode: Mode) -> "Point":
        """The solved point of that mode, under its prior. The latent variables begin as they are here."""
        white = nearest_white(mode.prior.factor, mode.coefficients)
        return Point.at(self.problem.with_prior(mode.prior), white, self.latents).plan_steps().solve()

    def in_problem(self, problem: Problem) -> "Point":
        """The same point of a problem in which some experiments were replaced, each by another form of itself.

        The latent variables go by position, so the order must be the same, and so must the prior and parametrisation.
        """
        assert problem.prior is self.problem.prior
        assert problem.parametrisation is self.problem.parametrisation
        assert len(problem.experiments) == len(self.latents)
        if problem.experiments == self.problem.experiments:
            return self
        losses = {key: loss for key, loss in self._losses.items() if key in problem.experiments}
        linearizations = {key: found for key, found in self._linearizations.items() if key in problem.experiments}
        return replace(self, problem=problem, _losses=losses, _linearizations=linearizations)

    def substitute(self, changed: Mapping[Kind, Experiment]) -> "Point":
        """The same point, with others in the place of some experiments."""
        return self.in_problem(self.problem.substitute(changed))

    def select(self, kind: type[Kind]) -> list[tuple[Kind, Latent]]:
        """The experiments of one kind, with their latent variables. A relaxed one stands for its exact form."""
        return [(experiment.exact, latent) for experiment, latent in self._pairs if isinstance(experiment.exact, kind)]

    @property
    def _pairs(self) -> Iterator[tuple[Experiment, Latent]]:
        return zip(self.problem.experiments, self.latents, strict=True)

    def plan_steps(self) -> "Point":
        """With the time steps that are needed here. Raises `ConvergenceError` if a series cannot be evolved."""
        experiments = tuple(experiment.plan_steps(self.values, latent) for experiment, latent in self._pairs)
        return self.in_problem(replace(self.problem, experiments=experiments))

    def solve(self) -> "Point":
        """The point after each experiment has solved for its latent variables, and so has a loss.

        A point that is solved already is returned as it is.
        """
        if len(self._losses) == len(self.latents):
            return self
        latents = []
        losses = dict(self._losses)
        for experiment, latent in self._pairs:
            if experiment not in losses:
                latent, losses[experiment] = experiment.solve(self.values, latent)
            latents.append(latent)
        still_valid = {key: found for key, found in self._linearizations.items() if key in self._losses}
        return replace(self, latents=tuple(latents), _losses=losses, _linearizations=still_valid)

    @property
    def loss(self) -> float:
        """−`log_density`, or infinity where that is not a number."""
        assert len(self._losses) == len(self.latents), "Only a solved point has a loss."
        total = sum(self._losses[experiment] for experiment in self.problem.experiments)
        total += float(self.white.square().sum()) / 2
        return total if math.isfinite(total) else math.inf

    @cached_property
    def directions(self) -> list[Tensor]:
        """For each unknown, the derivatives (1, its coordinates, its values) of its values."""
        return self.problem.parametrisation.jacobian(self.coordinates[None])[1]

    @cached_property
    def linearizations(self) -> list[Linearization]:
        """One for each experiment."""
        for experiment, latent in self._pairs:
            if experiment not in self._linearizations:
                self._linearizations[experiment] = experiment.linearize_felt(self.values, self.directions, latent)
        return [self._linearizations[experiment] for experiment in self.problem.experiments]

    @cached_property
    def information(self) -> Information:
        """What the data say about the coordinates, to second order."""
        total = Normal.zeros(self.values, self.directions)
        for linearization in self.linearizations:
            total.accumulate(linearization.normal, rows=linearization.rows)
        return Information.at(self.coordinates, total)

    def normals_by_group(self, groups: np.ndarray) -> Iterator[GroupNormal]:
        """Each experiment's share in each group of states, linearised anew. The layout's state i is in `groups[i]`."""
        for experiment, latent in self._pairs:
            directions, rows = experiment.felt(self.directions)
            for group, normal in experiment.normals_by_group(self.values, directions, latent, groups).items():
                yield GroupNormal(group, normal, rows)

    def information_by_group(self, groups: np.ndarray) -> list[Information]:
        """The `information` of each group of states."""
        totals = [Normal.zeros(self.values, self.directions) for _ in range(groups.max() + 1)]
        for group, normal, rows in self.normals_by_group(groups):
            totals[group].accumulate(normal, rows=rows)
        return [Information.at(self.coordinates, total) for total in totals]

    @cached_property
    def laplace(self) -> Gaussian:
        """Laplace's approximation of the posterior. Its mean is where a full Gauss–Newton step leads."""
        return Gaussian.of(self.information, self.problem.prior.factor)

    @property
    def latent_freedom(self) -> float:
        """The effective number of parameters in the initial states of all series."""
        return sum(
            experiment.exact.latent_freedom(self.values, experiment.felt(self.directions).directions, latent)
            for experiment, latent in self._pairs
        )

    @property
    def normaliser(self) -> float:
        """What the experiments' loss lacks of −log p(data | values)."""
        return sum(
            experiment.exact.normaliser(self.values, experiment.felt(self.directions).directions, latent)
            for experiment, latent in self._pairs
        )

    def log_evidence(self, weighed: Weighed, not_reached: float) -> float:
        """log p(data), with all unknowns and latent variables integrated out, and summed over the priors on offer.

        `weighed` is the result of `weigh_priors` for the information here. It assumes that the fit is as good as the
        minimum of its quadratic model. The caller says by how many nats the actual fit is worse: those were
        `not_reached`, and do not count.
        """
        return weighed.evidence - max(not_reached, 0) - self.normaliser
