"""A problem at one point: its loss there, its Gauss–Newton model, and Laplace's approximation of the evidence."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.bayes.evidence import Weighed
from upde.bayes.gaussian import Gaussian, Information, nearest_white
from upde.experiments.base import Experiment, Latent, Linearization
from upde.experiments.problem import Kind, Latents, Problem
from upde.losses.term import Normal
from upde.parameters.layout import Layout


@dataclass(frozen=True, eq=False)
class Point:
    """The `coordinates` (p,), the same as `white` noise under the prior, their `values` (1, n), and the `latents`.

    A point never changes. It computes each experiment's loss and linearisation at most once, and hands them on to the
    same point of any other problem that holds that experiment.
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

    def in_problem(self, problem: Problem) -> "Point":
        """The same point among other experiments. The prior must be the same."""
        assert problem.prior is self.problem.prior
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
        """With the model's own states in the latent variables. Only such a point has a `loss`."""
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
        total = sum(self._losses[experiment] for experiment in self.problem.experiments)
        total += float(self.white.square().sum()) / 2
        return total if math.isfinite(total) else math.inf

    @cached_property
    def directions(self) -> list[Tensor]:
        """Each unknown's derivatives (1, p, n) by its coordinates."""
        return self.problem.parametrisation.jacobian(self.coordinates[None])[1]

    @cached_property
    def linearizations(self) -> list[Linearization]:
        """One for each experiment."""
        for experiment, latent in self._pairs:
            if experiment not in self._linearizations:
                self._linearizations[experiment] = experiment.linearize(self.values, self.directions, latent)
        return [self._linearizations[experiment] for experiment in self.problem.experiments]

    @cached_property
    def information(self) -> Information:
        """What the data say about the coordinates, to second order."""
        total = Normal.zeros(self.values, self.directions)
        for linearization in self.linearizations:
            total.accumulate(linearization.normal)
        return Information.at(self.coordinates, total)

    def information_by_group(self, groups: np.ndarray) -> list[Information]:
        """The same for each group of states by itself. The layout's state i is in `groups[i]`."""
        totals = [Normal.zeros(self.values, self.directions) for _ in range(groups.max() + 1)]
        for experiment, latent in self._pairs:
            for group, normal in experiment.normals_by_group(self.values, self.directions, latent, groups).items():
                totals[group].accumulate(normal)
        return [Information.at(self.coordinates, total) for total in totals]

    @cached_property
    def laplace(self) -> Gaussian:
        """Laplace's approximation of the posterior. Its mean is where a full Gauss–Newton step leads."""
        return Gaussian.of(self.information, self.problem.prior.factor)

    @property
    def latent_freedom(self) -> float:
        """The effective number of parameters in the initial states of all series."""
        return sum(
            experiment.exact.latent_freedom(self.values, self.directions, latent) for experiment, latent in self._pairs
        )

    @property
    def normaliser(self) -> float:
        """What the experiments' loss lacks of −log p(data | values)."""
        return sum(
            experiment.exact.normaliser(self.values, self.directions, latent) for experiment, latent in self._pairs
        )

    def log_evidence(self, weighed: Weighed, not_reached: float) -> float:
        """log p(data), with all unknowns and latent variables integrated out, and summed over the priors `weighed`.

        The quadratic model may promise a better fit than was found. Those nats were `not_reached`, and do not count.
        """
        return weighed.evidence - max(not_reached, 0) - self.normaliser
