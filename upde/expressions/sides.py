"""The values that the species take at one side of the domain, under their boundary conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from upde.expressions.duals import Dual
from upde.expressions.meaning import Node
from upde.expressions.program import Step
from upde.expressions.specification import Condition, Specification
from upde.expressions.stencils import SLOPE_LENGTH, Axis, constant

NEWTON_STEPS = 6
"""For conditions that are not linear, or that hold each other's species. They start from a good guess."""
NUDGE = 1e-6
"""The relative change by which the slope of such a condition is measured."""


@dataclass(frozen=True)
class Side:
    """One `end` of an `axis`, with the species' `conditions` there. Those in `outflows` leave freely."""

    axis: Axis
    end: int
    conditions: Mapping[str, Condition]
    outflows: frozenset[str]

    @classmethod
    def of(cls, specification: Specification, axis: Axis, end: int, names: Sequence[str]) -> "Side":
        """`names` are those of the axis's two sides. Raises `InputError` for a condition too many.

        A species that is only carried, and does not diffuse, takes a value at one side and flows out at the other.
        """
        here, opposite = (specification.conditions_at(names[which]) for which in (end, 1 - end))
        if axis.grid.geometry != "flat" and end == 0:
            return cls(axis, end, {}, frozenset())
        carried = [name for name in opposite if specification.orders[name] == 1 and axis.grid.geometry == "flat"]
        for name in carried:
            if end == 1 and name in here and here[name].kind == opposite[name].kind == "value":
                reason = (
                    f"The rates hold only the first derivative of {name}, so it takes a value only where it enters."
                )
                raise here[name].expression.span.error(f"this is one condition too many. {reason}")
        return cls(axis, end, here, frozenset(carried) - set(here))

    def is_closed_to(self, species: str) -> bool:
        """Whether nothing of this species crosses."""
        return species not in self.conditions and species not in self.outflows

    def values(
        self,
        cells: Mapping[str, Step],
        sizes: Mapping[str, float],
        evaluate: Callable[[Node, Mapping[str, Step]], Step],
    ) -> dict[str, Step]:
        """Each species' value, from its `cells`. `evaluate` gives an expression here, at trial values of the species.

        A condition may hold its own species, as a Robin condition does. It is then solved for by Newton's method.
        """
        values = {
            name: self.axis.level(field, self.end)
            if self.is_closed_to(name)
            else self.axis.extrapolate(field, self.end)
            for name, field in cells.items()
        }

        def demanded(name: str, trial: Mapping[str, Step]) -> Step:
            kind, expression = self.conditions[name]
            if kind == "value":
                return evaluate(expression, trial)
            length = constant(self.axis.grid, SLOPE_LENGTH * self.axis.spacing)
            return self.axis.level(cells[name], self.end) + length * evaluate(expression, trial)

        linear = all(self._is_linear(name) for name in self.conditions)
        for _ in range(1 if linear else NEWTON_STEPS):
            for name, condition in self.conditions.items():
                if name not in condition.expression.names:
                    values[name] = demanded(name, values)
                    continue
                here = values[name]
                nudge = Step(_Nudge(1.0 if linear else NUDGE, sizes.get(name, 1.0)), (here,))
                at_here, at_nudged = demanded(name, values), demanded(name, values | {name: here + nudge})
                values[name] = here + (at_here - here) * nudge / (nudge - (at_nudged - at_here))
        return values

    def _is_linear(self, name: str) -> bool:
        """Whether one step solves a species' condition, whatever the other conditions give."""
        expression = self.conditions[name].expression
        return _is_affine(expression, name, {}) and not expression.names & (set(self.conditions) - {name})


@dataclass(frozen=True)
class _Nudge:
    """A change of a species that is this `share` of its value and its usual `size` together. It has no tangent."""

    share: float
    size: float

    def __call__(self, a: Dual) -> Dual:
        return Dual(self.share * (a.value.detach().abs() + self.size))


def _is_affine(node: Node, name: str, seen: dict[Node, bool]) -> bool:
    if name not in node.names or node.operator == "species":
        return True
    if node not in seen:
        holds = [name in operand.names for operand in node.operands]
        linear = (
            node.operator in ("+", "-", "negative")
            or (node.operator == "*" and not all(holds))
            or (node.operator == "/" and not holds[1])
        )
        seen[node] = linear and all(_is_affine(operand, name, seen) for operand in node.operands)
    return seen[node]
