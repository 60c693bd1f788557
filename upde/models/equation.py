"""An equation in text."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from upde.errors import InputError
from upde.expressions.duals import Dual
from upde.expressions.magnitudes import Magnitudes
from upde.expressions.meaning import walk
from upde.expressions.posing import Posing
from upde.expressions.specification import read_specification
from upde.grid import Grid
from upde.models.base import Model, Quantity
from upde.models.probing import conserved_combinations
from upde.models.rates import Rates
from upde.terms import Kernel, Scales, Term
from upde.terms.tables import Tables


class Equation(Model):
    """The equation that the mapping `text` describes, or its entries as keywords.

    Its entries are `rates`, `let`, `learn`, `known`, `initial`, `boundary` and `observe`, as in a YAML file of the
    group `equation`. The text is parsed, and never run as code. A mistake in it raises `InputError`.
    """

    stencil_nodes = 2
    posing: Posing

    def __init__(self, grid: Grid, text: Mapping[str, Any] | None = None, /, **entries: Any) -> None:
        super().__init__(grid)
        if not isinstance(text, Mapping | None):
            raise InputError(
                "Equation takes a grid and a mapping, as in upde.Equation(grid, rates={'u': 'laplace(u)'})."
            )
        specification = read_specification({**(text or {}), **entries})
        self.species = specification.species if len(specification.species) > 1 else ()
        self.stencil_radius = math.ceil(max(specification.orders.values(), default=0) / 2)
        self._pose(specification)

    def _adopt(self, grid: Grid, terms: Mapping[str, Term | float]) -> None:
        super()._adopt(grid, terms)
        self._conserved: list[Tensor | None] = []

    @property
    def species_names(self) -> tuple[str, ...]:
        return self.posing.specification.species

    def in_units(self, scales: Scales) -> Self:
        other = super().in_units(scales)
        other.positive = scales.positive
        return other

    def quantities(self) -> Mapping[str, Quantity]:
        specification = self.posing.specification
        powers = Magnitudes(specification, self.grid.space_dims, {}, {}).units()
        return {
            name: Quantity("", *powers.get(name, (0, 0)), named=str(options.get("unit", "")))
            for name, options in specification.learn.items()
        }

    @property
    def kernel_size(self) -> float:
        return min((term.scale for term in self.terms.values() if isinstance(term, Kernel)), default=1.0)

    def shift_invariant(self) -> bool:
        names = {node.name for node in walk(self.posing.specification.rates.values())}
        return self.grid.boundary == "periodic" and names.isdisjoint("xy")

    @property
    def conserved(self) -> Tensor | None:
        if not self._conserved:
            self._conserved.append(conserved_combinations(self))
        return self._conserved[0]

    def require_steady_states(self) -> None:
        super().require_steady_states()
        if self.conserved is not None:
            raise InputError(
                "This equation conserves a total. Each total has steady states of its own, so they are not listed."
            )

    def _evaluate(self, u: Tensor, tables: Tables, direction: Tensor | None, changes: Tables | None) -> list[Dual]:
        return self.posing.run(self.posing.rates.bind(tables, changes), Dual(u, direction), tables)

    def rhs(self, u: Tensor, tables: Tables) -> Tensor:
        return self.posing.join([rate.value for rate in self._evaluate(u, tables, None, None)], u)

    def rhs_derivative(self, u: Tensor, tables: Tables, direction: Tensor, changes: Tables) -> Tensor:
        return self.posing.join([rate.tangent for rate in self._evaluate(u, tables, direction, changes)], direction)

    def rhs_sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        tangents = [rate.tangent for rate in self._evaluate(u, tables, None, changes)]
        return self.posing.join(tangents, self.spread(self.spread(u, tables), changes))

    def bind_rates(self, tables: Tables, changes: Tables | None = None) -> Rates:
        return _ProgramRates(self, tables, changes)


class _ProgramRates(Rates):
    """One pass gives the rates with their tangents, and what the tables alone decide is kept."""

    def __init__(self, model: Equation, tables: Tables, changes: Tables | None) -> None:
        super().__init__(model, tables, changes)
        self._join = model.posing.join
        self._program = model.posing.rates.bind(tables, changes)
        self._local = self._program.local_part()
        self._unit_time = model.grid.field(model.grid.tensor(1.0))

    def of_states(self, u: Tensor, time: float) -> Tensor:
        return self._join([rate.value for rate in self._local(Dual(u), time * self._unit_time)], u)

    def of_stack(self, stack: Tensor, time: float) -> Tensor:
        if self.changes is None:
            return super().of_stack(stack, time)
        u, directions = stack[0], stack[1:]
        values, tangents = zip(*self._program(Dual(u, directions), time * self._unit_time), strict=True)
        return torch.cat([self._join(values, u)[None], self._join(tangents, directions)])

    def stiff_derivative(self, u: Tensor, directions: Tensor, time: float) -> Tensor:
        return self._join(
            [rate.tangent for rate in self._local(Dual(u, directions), time * self._unit_time)], directions
        )
