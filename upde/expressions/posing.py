"""How an experiment was done: an equation's specification on a grid, as programs that are ready to run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.expressions.duals import Dual
from upde.expressions.finite_volumes import CELLS, OFFSETS, FiniteVolumes, Place
from upde.expressions.meaning import SIDES, Node, species_node, walk
from upde.expressions.program import BoundProgram, Program, Step
from upde.expressions.specification import Specification
from upde.grid import Grid
from upde.numerics.isolation import outside_inference_mode
from upde.terms import Relation, Term
from upde.terms.tables import TIME, Tables


class Use(NamedTuple):
    """One place at which a free `function` is applied: the `labels` of its arguments, and their `steps`.

    They depend on the species, unknowns and coordinates with these `names`.
    """

    function: str
    labels: tuple[str, ...]
    names: frozenset[str]
    steps: Sequence[Step]


class Posing:
    """The `specification` of a model with these `terms` on this `grid`. Raises `InputError` if they do not match.

    `stacked` says whether a state has an axis for the species, and `sizes` holds their rough sizes, where known.
    """

    def __init__(
        self,
        specification: Specification,
        grid: Grid,
        terms: Mapping[str, Term],
        sizes: Mapping[str, float],
        *,
        stacked: bool,
    ) -> None:
        self.specification, self.grid, self.terms, self.sizes = specification, grid, terms, sizes
        self.stacked = stacked

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its programs anew."""
        return {name: vars(self)[name] for name in ("specification", "grid", "terms", "sizes", "stacked")}

    @cached_property
    @outside_inference_mode()
    def _scheme(self) -> FiniteVolumes:
        return FiniteVolumes(self.specification, self.grid, self.terms, self.sizes, stacked=self.stacked)

    @cached_property
    @outside_inference_mode()
    def rates(self) -> Program:
        """Its outputs are the species' rates."""
        return Program([self._scheme.rate(name, node) for name, node in self.specification.rates.items()])

    @outside_inference_mode()
    def program(self, nodes: Sequence[Node]) -> Program:
        """Its outputs are these expressions in the cells. A uniform one has the length 1 along each axis."""
        return Program([self._scheme.scalar_field(node) for node in nodes])

    @cached_property
    def _initial(self) -> Program:
        initial = self.specification.initial
        return self.program([initial.get(name) or species_node(name) for name in self.specification.species])

    def complete(self, first: Dual, tables: Tables, changes: Tables | None = None) -> Dual:
        """First states, with each species that has an expression under `initial` set to it."""
        values, tangents = zip(*self.run(self._initial.bind(tables, changes), first, {}), strict=True)
        return Dual(
            self.join(values, first.value), None if first.tangent is None else self.join(tangents, first.tangent)
        )

    def require_consistent(self) -> None:
        """Raise now what making the programs would raise. A position under `observe` waits for the domain."""
        assert self.rates
        assert self._initial

    def measured_by(self, column: str) -> Node:
        """The expression that a column of this name measures, which may be a species itself."""
        return self.specification.observe.get(column) or species_node(column)

    def observe(self, columns: Sequence[str], states: Tensor, tables: Tables) -> dict[str, Tensor]:
        """What the columns measure at states (*batch, *state_shape): (*batch, *grid.shape), or (*batch) if uniform."""
        nodes = [self.measured_by(column) for column in columns]
        batch = states.shape[: -self.grid.dims - self.stacked]
        fields = (field.value for field in self.run(self.program(nodes).bind(tables), Dual(states), tables))
        return {
            column: field.flatten(-self.grid.dims)[..., 0].expand(batch)
            if node.is_uniform
            else field.expand(*batch, *self.grid.shape)
            for column, node, field in zip(columns, nodes, fields, strict=True)
        }

    def run(self, program: BoundProgram, state: Dual, tables: Tables) -> list[Dual]:
        """At the time in the tables, or else at 0."""
        return program(state, self.grid.field(tables[TIME] if TIME in tables else self.grid.tensor(0.0)))

    def join(self, fields: Sequence[Tensor | None], like: Tensor) -> Tensor:
        """One field for each species as a state, with all batch dimensions of theirs and of `like`. None is zero."""
        if self.stacked:
            like = like.select(-self.grid.dims - 1, 0)
        _, *whole = torch.broadcast_tensors(like, *(like.new_zeros(()) if f is None else f for f in fields))
        return torch.stack(whole, dim=-self.grid.dims - 1) if self.stacked else whole[0]

    # For a model with its own `rhs`

    def _side_places(self, axis: int) -> list[Place]:
        return [Place("side", axis, end) for end in self._scheme.ends(axis)]

    @cached_property
    @outside_inference_mode()
    def _on_faces(self) -> list[Program]:
        """For each axis, the outputs are each species' values and then its slopes: at one side, between, and at the
        other.
        """
        programs = []
        for axis in range(self.grid.dims):
            sides = [place._replace(blended=True) for place in self._side_places(axis)]
            places = [*sides[:1], Place("faces", axis), *sides[1:]]
            species = [species_node(name) for name in self.specification.species]
            nodes = [*species, *(Node("grad", node.span, (node,)) for node in species)]
            programs.append(Program([self._scheme.evaluate(node, place, axis) for node in nodes for place in places]))
        return programs

    def on_faces(self, u: Tensor, tables: Tables, axis: int) -> tuple[Tensor, Tensor]:
        """The values and the slopes of states on all n + 1 faces across an axis, under the boundary conditions."""
        grid, dim = self.grid, self.grid.axes[axis]
        outputs = [dual.value for dual in self.run(self._on_faces[axis].bind(tables), Dual(u), tables)]
        per_field = len(outputs) // (2 * len(self.specification.species))
        batch = np.broadcast_shapes(*(part.shape[: -grid.dims] for part in outputs))
        fields = []
        for first in range(0, len(outputs), per_field):
            parts = outputs[first : first + per_field]
            parts = parts if per_field > 1 else [parts[0].narrow(dim, -1, 1), *parts]  # A ring's two ends are one face.
            shapes = ([*grid.shape[:axis], part.shape[dim], *grid.shape[axis + 1 :]] for part in parts)
            fields.append(
                torch.cat([part.expand(*batch, *shape) for part, shape in zip(parts, shapes, strict=True)], dim)
            )
        both = torch.stack(fields, dim=-grid.dims - 1).chunk(2, dim=-grid.dims - 1)
        values, slopes = both if self.stacked else (half.squeeze(-grid.dims - 1) for half in both)
        return values, slopes

    def divergence(self, flux: Tensor, axis: int) -> Tensor:
        """Each cell's outflow over its volume, for each species' flux through all faces across an axis."""
        grid, species = self.grid, self.specification.species
        areas = grid.face_areas(axis).repeat(len(species), *[1] * grid.dims)
        for place in self._side_places(axis):
            for index, name in enumerate(species):
                if self._scheme.is_closed(name, axis, place.end):
                    areas[index].select(grid.axes[axis], -place.end).zero_()
        return ((areas if self.stacked else areas[0]) * flux).diff(dim=grid.axes[axis]) / grid.volumes

    # The arguments of free functions

    @cached_property
    @outside_inference_mode()
    def uses(self) -> list[Use]:
        """All places at which a `Relation` is applied."""
        specification = self.specification
        inside = [*specification.rates.values(), *specification.initial.values(), *specification.observe.values()]
        kernels = [node.operands[0] for node in walk(inside) if node.operator == "conv"]
        in_kernels = set(walk(kernels))
        found = [*self._uses_in([node for node in walk(inside) if node not in in_kernels], CELLS)]
        found += self._uses_in(list(in_kernels), OFFSETS)
        for side, (axis, end) in SIDES.items():
            if not self._scheme.why_no_side(side):
                conditions = [condition.expression for condition in specification.conditions_at(side).values()]
                found += self._uses_in(list(walk(conditions)), Place("side", axis, end))
        return found

    def _uses_in(self, nodes: Sequence[Node], place: Place) -> Iterator[Use]:
        for node in sorted(nodes, key=lambda node: node.span):
            if node.operator == "apply":
                labels = tuple(_label(argument) for argument in node.operands)
                names = frozenset().union(*(argument.names for argument in node.operands))
                yield Use(node.name, labels, names, [self._scheme.evaluate(part, place) for part in node.operands])
            if node.operator == "kernel" and isinstance(self.terms[node.name], Relation):
                steps = self._scheme.kernel_arguments(node.name)
                is_even = self.specification.learn.get(node.name, {}).get("even", True)
                labels = ("distance",) if is_even else ("offset in x", "offset in y")[: len(steps)]
                yield Use(node.name, labels, frozenset(), steps)

    def arguments(self, use: Use, states: Tensor, tables: Tables) -> Tensor:
        """Their values (states, n, arguments) at the states (1, states, *state_shape). A kernel's end at its range."""
        outputs = self.run(Program(use.steps).bind(tables), Dual(states), tables)
        fields = torch.broadcast_tensors(
            states.new_zeros(*states.shape[:2], *[1] * self.grid.dims), *(o.value for o in outputs)
        )
        values = torch.stack(fields[1:], dim=-1)[0].flatten(1, -2)
        reach = float(self.specification.learn.get(use.function, {}).get("range", math.inf))
        return values.clamp(-reach, reach)


def _label(node: Node) -> str:
    """A named part is called by its name."""
    entry, _, name = node.span.key.partition(".")
    return name if entry == "let" and node.span.words == node.span.text else node.span.words
