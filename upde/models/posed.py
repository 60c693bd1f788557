"""The part of a model that describes the experiment: its species, its boundary conditions and its scales."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from torch import Tensor

from upde.errors import InputError
from upde.expressions.declarations import declared_terms
from upde.expressions.posing import Posing
from upde.expressions.specification import Specification, read_specification
from upde.grid import Grid
from upde.models.terms import TermsOnGrid
from upde.terms import Kernel, Relation, Scalar, Scales, Term
from upde.terms.coefficient import Coefficient
from upde.terms.tables import TIME, Tables

NEGLIGIBLE_SHARE, NEGLIGIBLE_IN_ANY_UNIT = 1e-3, 1e-20
"""Of the data's size, and without data. A posed state may begin at zero, where no step has a small relative error."""


def _in_size(term: Term, name: str, scales: Scales) -> Term:
    if isinstance(term, Relation):
        return term.within(scales.limits.get(name), scales.sizes[name])
    return term.in_size(scales.sizes[name]) if isinstance(term, Coefficient | Kernel) else term


class PosedTerms(TermsOnGrid):
    """Terms for some species, with any entries that `pose` has given them, in the units of any data."""

    unit_mass: ClassVar[bool] = False
    """Whether states are positive with ∫u = 1, for each species. Only then are observed profiles rescaled."""

    species: tuple[str, ...] = ()
    """The names of a system's components. They lie along the axis before the grid's."""

    depends_on_time: bool = False
    """Whether `rhs` asks for the `current_time`."""

    posing: Posing | None = None
    """The boundary conditions, first states and observations that `pose` has set."""

    scales: Scales | None = None
    """Those of the data, where the model has adapted to them."""

    def _adopt(self, grid: Grid, terms: Mapping[str, Term | float]) -> None:
        super()._adopt(grid, terms)
        if self.posing is not None:
            self._set_posing(self.posing.specification)

    def pose(self, **entries: Mapping[str, Any]) -> None:
        """Say how the experiment was done, by any entries of an equation in text but its rates.

        They may use this model's scalars and relations, and declare more under `learn` and `known`. Under boundary
        conditions, `rhs` must take its derivatives with `laplacian`, or with `on_faces` and `divergence`.
        """
        if self.unit_mass:
            raise InputError(f"{type(self).__name__} has unit mass, so it cannot be posed. Use equation=population.")
        usable = [name for name, term in self.terms.items() if isinstance(term, Scalar | Relation)]
        self._pose(read_specification(entries, self.species_names, usable))

    def _pose(self, specification: Specification) -> None:
        self._adopt(self.grid, self.terms | declared_terms(specification, self.grid))
        self.depends_on_time |= specification.depends_on_time
        self._set_posing(specification).require_consistent()

    def _set_posing(self, specification: Specification) -> Posing:
        sizes = {} if self.scales is None else self.scales.sizes
        self.posing = Posing(specification, self.grid, self.terms, sizes, stacked=bool(self.species))
        return self.posing

    def _posed(self) -> Posing:
        if self.posing is None:
            raise InputError(f"{type(self).__name__} has no boundary conditions. Call self.pose(…) in __init__.")
        return self.posing

    def on_faces(self, u: Tensor, tables: Tables, axis: int = 0) -> tuple[Tensor, Tensor]:
        """The values and the slopes of states on the n + 1 faces across an axis, under the boundary conditions."""
        return self._posed().on_faces(u, tables, axis)

    def divergence(self, flux: Tensor, axis: int = 0) -> Tensor:
        """The divergence of each species' flux through those faces. Without a condition, nothing crosses a side."""
        return self._posed().divergence(flux, axis)

    def laplacian(self, u: Tensor, tables: Tables) -> Tensor:
        """Δu of each species, under the boundary conditions."""
        parts = [self.divergence(self.on_faces(u, tables, axis)[1], axis) for axis in range(self.grid.dims)]
        return sum(parts[1:], parts[0])

    def current_time(self, tables: Tables) -> Tensor:
        """The time on the data's clock, like a scalar term's table."""
        if not self.depends_on_time:
            raise InputError(f"{type(self).__name__} asks for the time, so it must set depends_on_time = True.")
        return tables[TIME] if TIME in tables else self.grid.tensor(0.0)

    def in_units(self, scales: Scales) -> Self:
        """The same model with the same weights, whose learned terms have the sizes that suit data of these scales."""
        if self.posing is None:
            return self
        other = copy.copy(self)
        other.scales = scales
        declared = {name: self.terms[name] for name in self.posing.specification.learn if name in scales.sizes}
        return other.replace(**{name: _in_size(term, name, scales) for name, term in declared.items()})

    @property
    def species_names(self) -> tuple[str, ...]:
        """The name of each field in a state. That of a single species is u."""
        return self.species or ("u",)

    @property
    def amount(self) -> float:
        """The rough size of a state, where it has no unit mass."""
        return 1.0 if self.scales is None else self.scales.density

    @property
    def species_units(self) -> Tensor | float:
        """Each species' rough size over the largest one's, shaped to divide states."""
        sizes = [self.scales.sizes.get(name, 1.0) for name in self.species] if self.scales else []
        return self.grid.field(self.grid.tensor(sizes) / max(sizes)) if sizes else 1.0

    @property
    def negligible_size(self) -> float:
        """Time steps hold their error to a share of the state, or of this where the state is smaller."""
        if self.posing is None:
            return 0.0
        return NEGLIGIBLE_SHARE * self.scales.density if self.scales else NEGLIGIBLE_IN_ANY_UNIT

    @property
    def typical_rate(self) -> float:
        """The rough size of `rhs` over that of the state. Unless data have told it, that of diffusion with D = 1."""
        return 1 / self.scales.duration if self.scales else (2 * math.pi / max(self.grid.lengths)) ** 2
