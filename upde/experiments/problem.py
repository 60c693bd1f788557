"""A problem: the posterior of the unknowns, as a prior and a sum of experiments. It is immutable."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from upde.bayes.priors import Prior
from upde.experiments.base import Experiment, Latent
from upde.losses.term import DataTerm, Normal
from upde.parameters.parametrisations import JointParametrisation

Latents = tuple[Latent, ...]
"""One for each of a problem's experiments."""

Kind = TypeVar("Kind", bound=Experiment)
"""A subclass of `Experiment`."""


@dataclass(frozen=True)
class Problem:
    """The `parametrisation` maps some coordinates to the unknowns' values, and the `prior` is that of the coordinates.

    It is Gaussian: coordinates = `prior.factor` @ white, where the vector *white* is standard normal.
    """

    parametrisation: JointParametrisation
    prior: Prior
    experiments: tuple[Experiment, ...]

    def log_density(self, white: Tensor, latents: Latents) -> Tensor:
        """The log posterior (batch,) of white vectors (batch, rank), up to a constant. It is a pure function."""
        values = self.parametrisation.values(white @ self.prior.factor.T)
        return -self.likelihood(latents).value(values) - white.square().sum(-1) / 2

    def likelihood(self, latents: Latents) -> "Likelihood":
        """The experiments' loss as a function of the values alone, for an optimiser of weights."""
        return Likelihood(self.experiments, latents)

    def start(self, values: Tensor) -> Latents:
        """Latent variables to begin with, at these values (1, n)."""
        return tuple(experiment.start(values) for experiment in self.experiments)

    def latents_from(self, levels: Tensor) -> Latents:
        """The inverse of `all_levels`."""
        return tuple(experiment.latent_from(levels) for experiment in self.experiments)

    def select(self, kind: type[Kind]) -> list[Kind]:
        """The experiments of one kind. A relaxed one stands for its exact form."""
        return [experiment.exact for experiment in self.experiments if isinstance(experiment.exact, kind)]

    def with_prior(self, prior: Prior) -> "Problem":
        """The same experiments under another prior."""
        return replace(self, prior=prior)

    def map(self, change: Callable[[Experiment], Experiment]) -> "Problem":
        """With each experiment changed."""
        return replace(self, experiments=tuple(map(change, self.experiments)))

    def substitute(self, changed: Mapping[Kind, Experiment]) -> "Problem":
        """With others in the place of some experiments that `select` has given. Each is relaxed as before."""
        others: Mapping[Any, Experiment] = changed
        return self.map(lambda old: old.with_exact(others.get(old.exact, old.exact)))

    def exact(self) -> "Problem":
        """Without any relaxation."""
        return self.map(lambda experiment: experiment.exact)


@dataclass(frozen=True)
class Likelihood(DataTerm):
    """The sum of some `experiments`' losses. Every evaluation solves for the states anew, from the same `latents`."""

    experiments: Sequence[Experiment]
    latents: Latents

    def value(self, values: Tensor) -> Tensor:
        pairs = zip(self.experiments, self.latents, strict=True)
        return torch.stack([experiment.value(values, latent) for experiment, latent in pairs]).sum(0)

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        total = Normal.zeros(values, directions)
        for member in (slice(index, index + 1) for index in range(len(values))):
            along = [of_unknown[member] for of_unknown in directions]
            for experiment, latent in zip(self.experiments, self.latents, strict=True):
                linearization = experiment.linearize_felt(values[member], along, latent)
                total.accumulate(linearization.normal, member, linearization.rows)
        return total


def all_levels(latents: Latents) -> Tensor:
    """The levels (states, size) of all experiments in their order. That is empty if none has states."""
    return torch.cat([latent.levels for latent in latents])
