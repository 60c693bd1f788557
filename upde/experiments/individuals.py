"""Cohorts of individuals: the map from the unknowns' values to the forces that one cohort feels.

A *cohort* is the movies or snapshots that are fitted together, since they share all forces. Its data term is a function
of one vector of `Forces`. That is no true likelihood, but its curvature matches the variance of its score.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from upde.experiments.base import Experiment, Latent, Linearization
from upde.losses.individuals.budget import Budget
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm, Normal
from upde.models.aggregation import FeltTerms
from upde.models.movement import MovementSettings
from upde.parameters.fluctuations import Fluctuations
from upde.parameters.layout import Layout
from upde.parameters.unknowns import LearnedTerm, Unknown
from upde.terms.pairs import PairKernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort(Experiment):
    """The `sightings` of some `profiles` of the data, and their `term`. The layout's `state` stands for all of them.

    The pair potential is U = κW / `count`, with the mean number of individuals in a frame. By chance, the data look as
    if the forces were off by the layout's `Fluctuations` times the rows of `fluctuations` (count, size).
    The subjects are of one type, which is moved by the model's terms with the names in `felt_terms`. `notes` tell the
    user how the data were taken.
    """

    layout: Layout
    profiles: Sequence[int]
    state: int
    sightings: Sightings
    forces: Forces
    count: float
    felt_terms: FeltTerms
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
    def kernels(self) -> list[PairKernel]:
        """The kernel that its subjects feel from each type."""
        return [cast(PairKernel, self.layout.model.terms[name]) for name in self.felt_terms.kernels]

    @cached_property
    def _known_kernels(self) -> dict[int, Tensor]:
        return {
            place: kernel.evaluate(self.forces.grid) for place, kernel in enumerate(self.kernels) if not kernel.learned
        }

    def _with_unseen(self, term: DataTerm) -> DataTerm:
        """Another term, with the individuals outside the view if its own term allows for any."""
        return replace(self.term, term=term) if isinstance(self.term, Unseen) else term

    def _kernel_per_pair(self, partner: int, shares: Mapping[str, Tensor]) -> Tensor:
        """One partner's W (..., distances) over the count, from each unknown's values or from changes of them."""
        name = self.felt_terms.kernels[partner]
        learned = [function for function in self.layout.functions if function.name == name]
        values = (
            learned[0].for_states(shares[name], self.states)[..., 0, :] if learned else self._known_kernels[partner]
        )
        return self.kernels[partner].by_distance(values) / self.count

    def true_forces(self, values: Tensor) -> Tensor:
        """The forces (batch, size) that the model has at these values."""
        felt, shares = self.felt_terms, self.layout.split(values)
        wanted = [*felt.strengths, felt.field, *filter(None, [felt.rate])]
        tables = {name: table[:, 0] for name, table in self.layout.tables(values, self.states, only=wanted).items()}
        pairs = [
            tables[name][:, None] * self._kernel_per_pair(place, shares) for place, name in enumerate(felt.strengths)
        ]
        rate = tables[felt.rate].log()[:, None] if felt.rate else values.new_zeros(1, 1)
        return torch.cat(
            [part.expand(len(values), -1) for part in (*pairs, tables[felt.field].flatten(1), rate)], dim=1
        )

    def _apparent_forces(self, values: Tensor) -> Tensor:
        chance = self.layout.split(values).get(Fluctuations.name, values[:, :0])
        return self.true_forces(values) + chance @ self.fluctuations

    def force_changes(self, values: Tensor, directions: Sequence[Tensor]) -> list[Tensor]:
        """Each unknown's directions, as changes (batch, p, size) of the forces that the data show."""
        pairs = zip(self.layout.unknowns, directions, strict=True)
        return [self._changes_along(unknown, values, along) for unknown, along in pairs]

    def _changes_along(self, unknown: Unknown, values: Tensor, along: Tensor) -> Tensor:
        forces, felt, name = self.forces, self.felt_terms, unknown.name
        if name == Fluctuations.name:
            return along @ self.fluctuations
        if not isinstance(unknown, LearnedTerm) or name not in (*felt.kernels, *felt.strengths, felt.field, felt.rate):
            return along.new_zeros(*along.shape[:2], forces.size)  # Such as the instrument of any profiles.
        shares = self.layout.split(values)
        if name in felt.kernels:
            partner = felt.kernels.index(name)
            strength = self.layout.tables(values, self.states, only=felt.strengths)[felt.strengths[partner]]
            return forces.embed(
                forces.of_partner(partner), strength[..., None] * self._kernel_per_pair(partner, {name: along})
            )
        change = unknown.table_changes(shares[name], along.transpose(0, 1), self.states)[:, :, 0].transpose(0, 1)
        if name in felt.strengths:
            partner = felt.strengths.index(name)
            rows = change[..., None] * self._kernel_per_pair(partner, shares).unsqueeze(-2)
            return forces.embed(forces.of_partner(partner), rows)
        if name == felt.field:
            return forces.embed(forces.field, change.flatten(2))
        return forces.embed(slice(-1, None), (change / unknown.table(shares[name], self.states))[..., None])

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

    The window may lie `in_view` of a larger population, and the model may learn V, which is the `field`. Tracks have a
    `movement`.
    """

    sightings: Sightings
    forces: Forces
    pilot: Tensor
    budget: Budget
    in_view: bool
    learns_field: bool
    movement: MovementSettings
