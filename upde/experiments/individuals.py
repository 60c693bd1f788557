"""Cohorts of individuals: the map from the unknowns' values to the forces that one cohort feels.

A *cohort* is the movies or snapshots that are fitted together, since they share all forces. Its data term is a function
of one vector of `Forces`. That is no true likelihood, but its curvature matches the variance of its score.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.experiments.base import Experiment, Latent, Linearization
from upde.losses.individuals.budget import Budget
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm, Normal
from upde.parameters.fluctuations import Fluctuations
from upde.parameters.layout import Layout
from upde.terms.pairs import PairKernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort(Experiment):
    """The `sightings` of some `profiles` of the data, and their `term`. The layout's `state` stands for all of them.

    The pair potential is U = κW / `count`, with the mean number of individuals in a frame. By chance, the data look as
    if the forces were off by the layout's `Fluctuations` times the rows of `fluctuations` (count, size).
    `notes` tell the user how the data were taken.
    """

    layout: Layout
    profiles: Sequence[int]
    state: int
    sightings: Sightings
    forces: Forces
    count: float
    term: DataTerm
    fluctuations: Tensor
    notes: Sequence[str] = ()

    costly = True
    description: ClassVar[str]
    """What its loss is, in words."""

    @property
    def states(self) -> slice:  # type: ignore[override]
        return slice(self.state, self.state + 1)

    @cached_property
    def kernel(self) -> PairKernel:
        """The model's W."""
        kernel = self.layout.model.terms["W"]
        assert isinstance(kernel, PairKernel)
        return kernel

    @cached_property
    def _known_kernel(self) -> Tensor:
        return self.kernel.evaluate(self.forces.grid)

    def _with_unseen(self, term: DataTerm) -> DataTerm:
        """Another term, with the individuals outside the view if its own term allows for any."""
        return replace(self.term, term=term) if isinstance(self.term, Unseen) else term

    def _kernel_per_pair(self, shares: Mapping[str, Tensor]) -> Tensor:
        """W (..., distances) over the count, from each unknown's values or from changes of them."""
        learned = [function for function in self.layout.functions if function.name == "W"]
        values = learned[0].for_states(shares["W"], self.states)[..., 0, :] if learned else self._known_kernel
        return self.kernel.by_distance(values) / self.count

    def true_forces(self, values: Tensor) -> Tensor:
        """The forces (batch, size) that the model has at these values."""
        tables = {name: table[:, 0] for name, table in self.layout.tables(values, self.states).items()}
        pair = tables["kappa"][:, None] * self._kernel_per_pair(self.layout.split(values))
        parts = pair, tables["V"].flatten(1), tables["D"].log()[:, None]
        return torch.cat([part.expand(len(values), -1) for part in parts], dim=1)

    def _apparent_forces(self, values: Tensor) -> Tensor:
        chance = self.layout.split(values).get(Fluctuations.name, values[:, :0])
        return self.true_forces(values) + chance @ self.fluctuations

    def force_changes(self, values: Tensor, directions: Sequence[Tensor]) -> list[Tensor]:
        """Each unknown's directions, as changes (batch, p, size) of the forces that the data show."""
        layout, forces = self.layout, self.forces
        tables = layout.tables(values, self.states)
        changes = []
        for along, of_unknown in zip(directions, layout.changes(values, directions, self.states), strict=False):
            ((name, change),) = of_unknown.items()
            change = change[:, :, 0].transpose(0, 1)
            if name == "W":
                part = forces.pair
                rows = tables["kappa"][..., None] * self._kernel_per_pair({"W": along})
            elif name == "kappa":
                part = forces.pair
                rows = change[..., None] * self._kernel_per_pair(layout.split(values)).unsqueeze(-2)
            elif name == "V":
                part = forces.field
                rows = change.flatten(2)
            else:
                part = slice(-1, None)
                rows = (change / tables["D"])[..., None]
            changes.append(forces.embed(part, rows))
        for unknown, along in list(zip(layout.unknowns, directions, strict=True))[len(changes) :]:
            is_chance = unknown.name == Fluctuations.name  # Individuals do not feel the instrument of any profiles.
            changes.append(along @ self.fluctuations if is_chance else along.new_zeros(*along.shape[:2], forces.size))
        return changes

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        return self.term.value(self._apparent_forces(values))

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        return Linearization(self.normal(values, directions), latent)

    @abstractmethod
    def term_of_movie(self, place: int) -> DataTerm | None:
        """The part of its term that one of its movies gives, or None if that is too little to tell anything."""

    def normals_by_group(
        self, values: Tensor, directions: Sequence[Tensor], latent: Latent, groups: np.ndarray
    ) -> dict[int, Normal]:
        """Its movies are all in one group, or each in its own."""
        of_movies = groups[self.state + np.subtract(self.profiles, self.profiles[0])]
        if len(set(of_movies)) == 1:
            return super().normals_by_group(values, directions, latent, groups)
        forces, changes = self._apparent_forces(values), self.force_changes(values, directions)
        terms = {int(group): self.term_of_movie(place) for place, group in enumerate(of_movies)}
        return {group: term.normal(forces, changes) for group, term in terms.items() if term is not None}

    def normal(self, values: Tensor, directions: Sequence[Tensor], *further: Tensor) -> Normal:
        """The normal equations along the directions, and along `further` changes (batch, p, size) of the forces."""
        return self.term.normal(self._apparent_forces(values), [*self.force_changes(values, directions), *further])


class CohortInputs(NamedTuple):
    """What building a cohort's term takes: a rough vector of its forces, the `pilot`, and the `budget` of all cohorts.

    The window may lie `in_view` of a larger population, and the model may learn V, which is the `field`.
    """

    sightings: Sightings
    forces: Forces
    pilot: Tensor
    budget: Budget
    in_view: bool
    learns_field: bool
