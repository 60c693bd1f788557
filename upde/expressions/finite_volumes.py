"""Turn expressions into the steps of a program, by finite volumes of second order on a staggered grid.

A species lives in the cells. The argument of a divergence is a flux, so it is evaluated on the faces between the cells
and on the domain's sides. There a species is the mean of its two cells, or what its boundary condition makes it, and
a gradient is a difference. What leaves one cell enters the next, so totals are conserved to rounding.

A node `is_uniform` if it is the same at every position, and its `order` is that of its highest derivative of a species.
"""

import math
from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from upde.expressions import program
from upde.expressions.duals import POINTWISE, Application, Convolution, Dual, Linear, WholePower
from upde.expressions.meaning import COORDINATES, SIDES, Node
from upde.expressions.program import Step, Table
from upde.expressions.sides import Side
from upde.expressions.specification import Specification
from upde.expressions.stencils import Axis, constant
from upde.grid import Grid
from upde.terms import Relation, Term


class Place(NamedTuple):
    """Where an expression is evaluated: in the `cells`, on the `faces` or a `side` of an `axis`, or at the `offsets`.

    While boundary conditions are being solved, the species have `trial` values at the side. A factor of a gradient is
    evaluated `blended`: see `FiniteVolumes._species`.
    """

    kind: str
    axis: int = 0
    end: int = 0
    blended: bool = False
    trial: tuple[Step, ...] | None = None


CELLS, OFFSETS = Place("cells"), Place("offsets")
HIGHEST_WHOLE_POWER = 100
"""Up to this, a whole exponent takes a quicker path."""


class FiniteVolumes:
    """Makes the steps for one `specification` on one `grid`. Each method raises `InputError` where they do not match.

    `stacked` says whether a state has an axis for the species. `sizes` are the species' rough sizes, where known.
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
        self.specification, self.grid, self._terms, self._sizes = specification, grid, terms, sizes
        self.axes = [Axis(grid, index) for index in range(grid.dims)]
        state = Step(program.STATE)
        self._cells = {
            name: Step(Linear(torch.select, grid.shape, (-grid.dims - 1, index)), (state,)) if stacked else state
            for index, name in enumerate(specification.species)
        }
        self._require_sides()
        side_names = [("left", "right"), ("bottom", "top")]
        self._sides = {
            (axis.index, end): Side.of(specification, axis, end, side_names[axis.index])
            for axis in self.axes
            for end in self.ends(axis.index)
        }
        self._side_values: dict[tuple[int, int], dict[str, Step]] = {}
        self._steps: dict[tuple, Step] = {}
        self._vectors: dict[Node, bool] = {}

    def ends(self, axis: int) -> tuple[int, ...]:
        """Those of an axis. A ring has none."""
        return () if self.axes[axis].periodic else (0, 1)

    def _require_sides(self) -> None:
        for side, conditions in self.specification.boundary.items():
            for condition in conditions.values():
                if reason := self.why_no_side(side):
                    raise condition.expression.span.error(f"this is one condition too many. {reason}")
                if side == "left" and self.grid.geometry != "flat":
                    reason = f"The left end is the centre of the {self.grid.geometry}. Its rim is right."
                    raise condition.expression.span.error(f"this is one condition too many. {reason}")

    def why_no_side(self, side: str) -> str:
        """Why the domain lacks a side of this name, or nothing if it has it."""
        if self.grid.boundary == "periodic":
            return "A periodic domain has no sides. Set grid.boundary=walls."
        return "A line has only the sides left and right." if SIDES.get(side, (0,))[0] >= self.grid.dims else ""

    def is_closed(self, species: str, axis: int, end: int) -> bool:
        """Whether nothing of a species crosses a side."""
        return self._sides[axis, end].is_closed_to(species)

    # Whole expressions

    def rate(self, species: str, node: Node) -> Step:
        """A species' rate, or a term of it. A divergence among those terms is that of the species' own flux.

        The terms are found through sums, and through factors that are the same everywhere, as D is in D * laplace(u).
        """
        key = (species, node)
        if key not in self._steps:
            if self.is_vector(node):
                raise node.span.error("on a plane, this is a vector, and a rate is not. Take its div, or use dx or dy.")
            if node.is_linear and not any(map(self.is_vector, node.operands)):
                step = Step(POINTWISE[node.operator], tuple(self.rate(species, operand) for operand in node.operands))
            elif node.operator in ("div", "dx", "dy") and not node.is_uniform:
                step = self._outflow(node, owner=species)
            else:
                step = self.evaluate(node, CELLS)
            self._steps[key] = step
        return self._steps[key]

    def scalar_field(self, node: Node, place: Place = CELLS) -> Step:
        """An expression that must not be a vector."""
        if self.is_vector(node):
            raise node.span.error("on a plane, this is a vector, where a number is needed. Use dx, dy or abs.")
        return self.evaluate(node, place)

    def is_vector(self, node: Node) -> bool:
        """On a line, nothing is. On a plane, the product of two vectors is their dot product."""
        if self.grid.dims == 1:
            return False
        if node not in self._vectors:
            vectors = [self.is_vector(operand) for operand in node.operands]
            if node.operator in ("+", "-") and vectors[0] != vectors[1]:
                raise node.span.error("on a plane, a vector cannot be added to a number. Use dx, dy or div.")
            self._vectors[node] = (
                node.operator == "grad"
                or (node.operator in ("+", "-", "negative", "/") and vectors[0])
                or (node.operator == "*" and vectors[0] != vectors[1])
            )
        return self._vectors[node]

    def evaluate(self, node: Node, place: Place, component: int = 0) -> Step:
        """An expression at a place, or one `component` of it if it is a vector."""
        place = CELLS if node.is_uniform else place
        key = (node, place, component * self.is_vector(node))
        if key not in self._steps:
            self._steps[key] = self._evaluate(*key)
        return self._steps[key]

    def _evaluate(self, node: Node, place: Place, component: int) -> Step:
        match node.operator:
            case "number":
                return constant(self.grid, node.value)
            case "time":
                return Step(program.TIME)
            case "scalar":
                return Step(Table(node.name, self.grid.dims))
            case "coordinate":
                return self._coordinate(self._axis_of(node, COORDINATES.index(node.name)), place)
            case "species":
                return self._species(node.name, place)
            case "apply":
                return self._apply(node.name, *(self.scalar_field(operand, place) for operand in node.operands))
            case "grad" | "dx" | "dy":
                return self._derivative(
                    node.operands[0], self._axis_of(node, component + (node.operator == "dy")), place
                )
            case "div":
                return self._move(self._outflow(node, owner=None), place)
            case "conv":
                kernel, field = node.operands
                return self._move(Step(Convolution(self.grid), (self._kernel(kernel), self.scalar_field(field))), place)
            case "at" | "integral":
                return self._read_out(node)
        return self._pointwise(node, place, component)

    def _axis_of(self, node: Node, index: int) -> Axis:
        if index >= self.grid.dims:
            raise node.span.error("this domain has no y. For a plane, the data need the columns x and y.")
        return self.axes[index]

    # Pointwise operations

    def _pointwise(self, node: Node, place: Place, component: int) -> Step:
        operator, operands = node.operator, node.operands
        if place.kind == "side" and operator in ("*", "/") and node.order:
            place = place._replace(blended=True)
        vectors = [self.is_vector(operand) for operand in operands]
        is_square = operator == "**" and operands[1].operator == "number" and operands[1].value == 2
        if vectors[0] and (operator == "abs" or is_square or (operator == "*" and vectors[1])):
            pair = operands if operator == "*" else operands[:1] * 2
            dot = reduce(add, (self.evaluate(pair[0], place, i) * self.evaluate(pair[1], place, i) for i in (0, 1)))
            return Step(POINTWISE["sqrt"], (dot,)) if operator == "abs" else dot
        steps = [
            self.evaluate(operand, place, component)
            if self.is_vector(node) and not (operator == "/" and index == 1)
            else self.scalar_field(operand, place)
            for index, operand in enumerate(operands)
        ]
        if operator == "**" and 2 <= operands[1].value <= HIGHEST_WHOLE_POWER and operands[1].value.is_integer():
            return Step(WholePower(int(operands[1].value)), (steps[0],))
        if len(steps) == 1:
            return Step(POINTWISE[operator], tuple(steps))
        return reduce(lambda first, second: Step(POINTWISE[operator], (first, second)), steps)

    def _apply(self, name: str, *arguments: Step) -> Step:
        relation = self._terms[name]
        assert isinstance(relation, Relation)
        return Step(Application(relation, self.grid.dims), (Step(Table(name, 0)), *arguments))

    def _coordinate(self, axis: Axis, place: Place) -> Step:
        if place.kind == "offsets":
            return constant(self.grid, self.grid.offsets.nodes[..., axis.index])
        if place.kind == "cells" or place.axis != axis.index:
            return axis.coordinates()
        return axis.face_coordinates() if place.kind == "faces" else axis.side_coordinate(place.end)

    def _species(self, name: str, place: Place) -> Step:
        """Blended, a value that is imposed at a side is averaged with the one that the cells suggest.

        For a smooth solution both agree. But a diffusivity that vanishes at either of them would shut the side for
        good.
        """
        cells = self._cells[name]
        if place.kind != "side":
            return self._move(cells, place)
        if place.trial is not None:
            return place.trial[self.specification.species.index(name)]
        side = self._sides[place.axis, place.end]
        value = self._values_at(side)[name]
        if place.blended and name in side.conditions and side.conditions[name].kind == "value":
            return (value + self._move(cells, place)) * constant(self.grid, 0.5)
        return value

    def _values_at(self, side: Side) -> dict[str, Step]:
        key = (side.axis.index, side.end)

        def evaluate(node: Node, trial: Mapping[str, Step]) -> Step:
            in_order = tuple(trial[name] for name in self.specification.species)
            return self.scalar_field(node, Place("side", *key, trial=in_order))

        if key not in self._side_values:
            self._side_values[key] = side.values(self._cells, self._sizes, evaluate)
        return self._side_values[key]

    def _move(self, cells: Step, place: Place) -> Step:
        """From the cells to a place."""
        if place.kind == "cells":
            return cells
        axis = self.axes[place.axis]
        return axis.mean(cells) if place.kind == "faces" else axis.extrapolate(cells, place.end)

    # Derivatives

    def _derivative(self, operand: Node, axis: Axis, place: Place) -> Step:
        cells = self.scalar_field(operand)
        if operand.is_uniform:
            return constant(self.grid, 0.0)
        if place.kind == "cells" or place.axis != axis.index:
            sides = {end: self.evaluate(operand, Place("side", axis.index, end)) for end in self.ends(axis.index)}
            faces = self.evaluate(operand, Place("faces", axis.index))
            return self._move(axis.net_outflow(faces, sides, radial=False), place)
        if place.kind == "faces":
            return axis.slope(cells)
        return axis.side_slope(cells, self.evaluate(operand, place._replace(blended=False)), place.end)

    def _outflow(self, node: Node, owner: str | None) -> Step:
        """A `div`, `dx` or `dy` in the cells. It may be a term of the rate of the species `owner`."""
        (flux,) = node.operands
        is_div = node.operator == "div"
        if self.grid.dims > 1 and self.is_vector(flux) != is_div:
            needs = "a vector, such as D * grad(u)" if is_div else "a number, and not a vector"
            raise node.span.error(f"on a plane, {node.operator} needs {needs}.")
        parts = []
        for axis in self.axes if is_div else [self._axis_of(node, node.operator == "dy")]:
            open_ends = [end for end in self.ends(axis.index) if self._crosses(flux, owner, axis.index, end)]
            sides = {end: self.evaluate(flux, Place("side", axis.index, end), axis.index) for end in open_ends}
            faces = self.evaluate(flux, Place("faces", axis.index), axis.index)
            parts.append(axis.net_outflow(faces, sides, radial=is_div))
        return reduce(add, parts)

    def _crosses(self, flux: Node, owner: str | None, axis: int, end: int) -> bool:
        """Whether a flux passes a side. It may be that of the species `owner`, or lie deeper in an expression.

        A species is closed there unless it has a condition, or is carried out freely.
        """
        held = [name for name in self.specification.species if name in flux.names]
        if flux.order > 1:  # Under a fourth derivative, the second condition is always that nothing crosses.
            return False
        if owner is not None and not self.is_closed(owner, axis, end):
            return True
        if owner is not None and (owner in held or not held):  # A closed side keeps its species in, whatever drives it.
            return False
        if not held:  # A derivative of a given function, such as laplace(k(x)), moves no species.
            return True
        return not all(self.is_closed(name, axis, end) for name in held)

    # Convolutions and readouts

    def kernel_arguments(self, name: str) -> list[Step]:
        """What a free kernel is a function of, at each offset: the distance, unless it is not even."""
        offsets = self.grid.offsets.nodes
        if self.specification.learn.get(name, {}).get("even", True) or self.grid.geometry != "flat":
            return [constant(self.grid, offsets.norm(dim=-1))]
        return [constant(self.grid, along) for along in offsets.unbind(-1)]

    def _kernel(self, node: Node) -> Step:
        if node.operator != "kernel":
            return self.scalar_field(node, OFFSETS)
        if not isinstance(self._terms[node.name], Relation):  # A `Kernel` has its range in its table already.
            return Step(Table(node.name, 0))
        table = self._apply(node.name, *self.kernel_arguments(node.name))
        reach = float(self.specification.learn.get(node.name, {}).get("range", math.inf))
        share_within = (reach - self.grid.offsets.nodes.norm(dim=-1)) / min(self.grid.spacings) + 0.5
        return table * constant(self.grid, share_within.clamp(0, 1))

    def _read_out(self, node: Node) -> Step:
        field, *position = node.operands
        cells = self.scalar_field(field)
        if not position:
            return self._weighted_sum(cells, self.grid.volumes.expand(self.grid.shape))
        if position[0].operator == "side" and len(position) == 1:
            return self._mean_at_side(field, position[0])
        if len(position) != self.grid.dims or any(coordinate.operator == "side" for coordinate in position):
            raise node.span.error(f"at needs one side, or {'both x and y' if self.grid.dims > 1 else 'one position'}.")
        point = self.grid.tensor([self._coordinate_of(*pair) for pair in zip(position, self.axes, strict=True)])
        stencil = self.grid.stencil(point, order=2)
        weights = torch.zeros_like(self.grid.x).flatten().index_add(0, stencil.index, stencil.weight)
        return self._weighted_sum(cells, weights.view(self.grid.shape))

    def _coordinate_of(self, node: Node, axis: Axis) -> float:
        tables = {name: self._terms[name].tabulate(self.grid) for name in node.names}
        origin = self.grid.tensor(0.0)
        value = float(program.Program([self.evaluate(node, CELLS)]).bind(tables)(Dual(origin), origin)[0].value)
        low, length = self.grid.origins[axis.index], self.grid.lengths[axis.index]
        if not abs(value - low - length / 2) <= length / 2 * (1 + 1e-6):
            raise node.span.error(f"this lies outside the domain, which runs from {low:.6g} to {low + length:.6g}.")
        return value

    def _mean_at_side(self, field: Node, side: Node) -> Step:
        if reason := self.why_no_side(side.name):
            raise side.span.error(reason[0].lower() + reason[1:])
        place = Place("side", *SIDES[side.name])
        # A closed side's own value assumes a zero slope. But no flux can also mean a slope that balances a drift.
        at_wall = not field.order and all(self.is_closed(name, place.axis, place.end) for name in field.orders)
        values = self._move(self.evaluate(field, CELLS), place) if at_wall else self.evaluate(field, place)
        shape = tuple(1 if index == place.axis else count for index, count in enumerate(self.grid.shape))
        return self._weighted_sum(values, self.grid.tensor(1 / math.prod(shape)).expand(shape))

    def _weighted_sum(self, field: Step, weights: Tensor) -> Step:
        weighted = field * constant(self.grid, weights)
        return Step(Linear(torch.sum, tuple(weights.shape), (self.grid.axes, True)), (weighted,))
