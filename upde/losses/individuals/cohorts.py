"""From a layout's values to the forces that each cohort of individuals feels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from upde.losses.individuals.forces import Forces
from upde.losses.term import DataTerm, Normal
from upde.parameters.fluctuations import Fluctuations
from upde.parameters.layout import Layout
from upde.terms.pairs import PairKernel


@dataclass(frozen=True)
class Cohort:
    """Some `profiles` that all feel the same forces, and their data `term`.

    They see those forces plus the layout's fluctuations times `fluctuations` (count, size).
    """

    profiles: Sequence[int]
    term: DataTerm
    fluctuations: Tensor

    @property
    def state(self) -> slice:
        """One of the layout's states that stands for all."""
        return slice(self.profiles[0], self.profiles[0] + 1)


@dataclass(frozen=True)
class Individuals(DataTerm):
    """The sum of the `cohorts`' terms. The pair potential is κW over `count`, the mean number in a frame."""

    layout: Layout
    forces: Forces
    count: float
    cohorts: Sequence[Cohort]

    @property
    def kernel(self) -> PairKernel:
        """The model's W."""
        kernel = self.layout.model.terms["W"]
        assert isinstance(kernel, PairKernel)
        return kernel

    @cached_property
    def _known(self) -> Tensor:
        return self.kernel.evaluate(self.forces.grid)

    def _unscaled(self, shares: dict[str, Tensor], state: slice) -> Tensor:
        """W (..., distances) over the count, from the unknowns' values or from changes of them."""
        learned = [function for function in self.layout.functions if function.name == "W"]
        values = learned[0].for_states(shares["W"], state)[..., 0, :] if learned else self._known
        return self.kernel.by_distance(values) / self.count

    def felt(self, values: Tensor, cohort: Cohort) -> Tensor:
        """The forces (batch, size) on one cohort."""
        tables = {name: table[:, 0] for name, table in self.layout.tables(values, cohort.state).items()}
        pair = tables["kappa"][:, None] * self._unscaled(self.layout.split(values), cohort.state)
        parts = pair, tables["V"].flatten(1), tables["D"].log()[:, None]
        return torch.cat([part.expand(len(values), -1) for part in parts], dim=1)

    def seen(self, values: Tensor, cohort: Cohort) -> Tensor:
        """The same as its data show them."""
        chance = self.layout.split(values).get(Fluctuations.name, values[:, :0])
        return self.felt(values, cohort) + chance @ cohort.fluctuations

    def changes(self, values: Tensor, directions: Sequence[Tensor], cohort: Cohort) -> list[Tensor]:
        """Each unknown's `directions`, as changes (batch, p, size) of the forces that are `seen`."""
        layout, forces, state = self.layout, self.forces, cohort.state
        tables, changes = layout.tables(values, state), []
        for unknown, along, change in zip(
            layout.terms, directions, layout.changes(values, directions, state), strict=False
        ):
            of_table = change[unknown.name][:, :, 0].transpose(0, 1)
            if unknown.name == "W":
                part, rows = forces.pair, tables["kappa"][..., None] * self._unscaled({"W": along}, state)
            elif unknown.name == "kappa":
                pair = self._unscaled(layout.split(values), state)
                part, rows = forces.pair, of_table[..., None] * pair.unsqueeze(-2)
            elif unknown.name == "V":
                part, rows = forces.field, of_table.flatten(2)
            else:
                part, rows = slice(-1, None), (of_table / tables["D"])[..., None]
            changes.append(forces.placed(part, rows))
        return changes + [along @ cohort.fluctuations for along in directions[len(changes) :]]

    def value(self, values: Tensor) -> Tensor:
        return torch.stack([cohort.term.value(self.seen(values, cohort)) for cohort in self.cohorts]).sum(0)

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        return Normal.total([self.normal_of(cohort, values, directions) for cohort in self.cohorts])

    def normal_of(self, cohort: Cohort, values: Tensor, directions: Sequence[Tensor], *further: Tensor) -> Normal:
        """One cohort's normal equations, and then along `further` changes (batch, p, size) of the forces themselves."""
        return cohort.term.normal(self.seen(values, cohort), [*self.changes(values, directions, cohort), *further])
