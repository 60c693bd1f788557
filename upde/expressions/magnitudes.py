"""The rough size and the unit of each unknown, by the balance of an equation's terms.

The terms of a sum have one unit, and matter only if they are about equally large. Each term of a rate is about the
species over the duration of the experiment. In the logarithms of the sizes, and in the powers of the units, these are
linear equations. The sizes solve them by least squares. A unit is given only if they fix it exactly.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import add, mul, neg, sub, truediv
from typing import NamedTuple

import numpy as np

from upde.expressions.meaning import DERIVATIVES, Node
from upde.expressions.specification import Specification

ONE, LENGTH, DURATION = "1.", "length.", "duration."
"""The symbols of the number e, whose powers give any plain factor, and of the experiment's scales.

`LENGTH` is the domain's length over 2π. No name in an equation has a dot.
"""
FIRM, LOOSE = 3.0, 0.3
"""The weights of two kinds of balance, beside 1 for the terms of a rate. A first state, a boundary value or a measured
field states a size firmly. A slope at a side, or one reading at an end, may be far smaller than is typical.
"""
EXACT = 1e-8
_ARITHMETIC: dict[str, Callable[..., float]] = {"+": add, "-": sub, "*": mul, "/": truediv, "negative": neg}
Form = np.ndarray
"""A product of the symbols, by its power of each. Under `ONE`, it has the logarithm of its plain factor."""


class _Balance(NamedTuple):
    """The `form` should be about 1, with this `weight`. It may also hold for the units."""

    form: Form
    weight: float
    holds_for_units: bool


class Magnitudes:
    """The balances of a `specification` in a space of so many `dims`. The sizes of some symbols are `given`, without
    their signs.

    `readings` holds the size of each column that the specification observes.
    """

    def __init__(
        self,
        specification: Specification,
        dims: int,
        given: Mapping[str, float],
        readings: Mapping[str, float],
    ) -> None:
        used = sorted({name for node in specification.expressions for name in node.names})
        self._symbols = list(dict.fromkeys([ONE, LENGTH, DURATION, *specification.species, *used]))
        self._specification, self._dims = specification, dims
        self._logarithms = {name: math.log(size) for name, size in given.items() if size and name in self._symbols}
        self._logarithms[ONE] = 1.0
        self._zeros = {name for name, size in given.items() if not size}
        self._forms: dict[Node, Form | None] = {}
        self._values: dict[Node, float | None] = {}
        self._balances: list[_Balance] = []
        for name, rate in specification.rates.items():
            for term in _terms_of(rate, set()):
                self._balance(self._form(term), self._symbol(name) - self._symbol(DURATION))
        self._of_rates = len(self._balances)
        for name, node in specification.initial.items():
            self._balance(self._form(node), self._symbol(name), FIRM, holds_for_units=False)
        for side in specification.boundary.values():
            for name, (kind, node) in side.items():
                form = self._form(node)
                weight = FIRM if kind == "value" else LOOSE
                wanted = self._symbol(name) - (kind == "derivative") * self._symbol(LENGTH)
                self._balance(form, wanted, weight, holds_for_units=not node.names.isdisjoint(specification.learn))
        for column, size in readings.items():
            if size and column in specification.observe:
                node = specification.observe[column]
                weight = LOOSE if node.is_uniform else FIRM
                self._balance(self._form(node), self._number(size), weight, holds_for_units=False)

    def sizes(self) -> dict[str, float]:
        """Of every symbol. Whatever the balances leave open is as near to 1 as they allow."""
        free = np.array([name not in self._logarithms for name in self._symbols])
        logarithms = np.array([self._logarithms.get(name, 0.0) for name in self._symbols])
        rows = np.array([balance.weight * balance.form for balance in self._balances]).reshape(-1, len(free))
        logarithms[free] = np.linalg.lstsq(rows[:, free], -rows @ logarithms)[0]
        return dict(zip(self._symbols[1:], np.exp(logarithms[1:].clip(-200, 200)).tolist(), strict=True))

    def units(self) -> dict[str, tuple[int, int]]:
        """The powers of length and of time in each unit that the balances fix.

        A formula such as exp(-x) hides a number that has a unit, and so contradicts the others. Then only the rates
        count. If they contradict each other too, there are no units.
        """
        return self._units_by(self._balances) or self._units_by(self._balances[: self._of_rates])

    def _units_by(self, balances: Sequence[_Balance]) -> dict[str, tuple[int, int]]:
        rows = np.array([balance.form for balance in balances if balance.holds_for_units])
        rows = rows.reshape(-1, len(self._symbols))
        of_symbols, of_scales = rows[:, 3:], rows[:, 1:3]
        inverse = np.linalg.pinv(of_symbols)
        powers = -inverse @ of_scales
        if not np.allclose(of_symbols @ powers, -of_scales, atol=EXACT):
            return {}
        fixed = (np.abs((inverse @ of_symbols).diagonal() - 1) < EXACT) & np.isclose(powers, powers.round()).all(1)
        triples = zip(self._symbols[3:], powers.round().astype(int).tolist(), fixed, strict=True)
        return {name: (length, time) for name, (length, time), is_fixed in triples if is_fixed}

    def _symbol(self, name: str) -> Form:
        return np.equal(self._symbols, name).astype(float)

    def _number(self, value: float) -> Form:
        return math.log(abs(value)) * self._symbol(ONE)

    def _balance(
        self, first: Form | None, second: Form | None, weight: float = 1.0, *, holds_for_units: bool = True
    ) -> None:
        if first is not None and second is not None:
            self._balances.append(_Balance(first - second, weight, holds_for_units))

    def _form(self, node: Node) -> Form | None:
        """None for zero, which has any unit and no size."""
        if node not in self._forms:
            operands = node.operands[:1] if node.operator == "at" else node.operands
            self._forms[node] = self._combine(node, [self._form(operand) for operand in operands])
        return self._forms[node]

    def _combine(self, node: Node, forms: list[Form | None]) -> Form | None:
        operator = node.operator
        present = [form for form in forms if form is not None]
        extent = self._symbol(LENGTH) + self._number(2 * math.pi)
        if operator == "number":
            return self._number(node.value) if node.value else None
        if operator in ("species", "scalar", "apply", "kernel"):
            return None if node.name in self._zeros else self._symbol(node.name)
        if operator in ("time", "coordinate"):
            return self._symbol(DURATION) if operator == "time" else extent
        if operator in ("+", "-", "min", "max"):
            for other in present[1:]:
                self._balance(present[0], other)
            return max(present, key=self._rank, default=None)
        if operator in ("exp", "sin", "cos", "tanh", "log"):
            self._balance(forms[0], None if operator == "log" else self._number(1))
            return self._number(1)
        if len(present) < len(forms):
            return self._number(1) if operator == "**" and forms[1] is None else None
        if operator == "**":
            return self._power(node.operands[1], *present)
        if operator in ("*", "/"):
            return present[0] + present[1] if operator == "*" else present[0] - present[1]
        if operator in ("conv", "integral"):
            return sum(present, self._dims * extent)
        return present[0] * (0.5 if operator == "sqrt" else 1) - (operator in DERIVATIVES) * self._symbol(LENGTH)

    def _rank(self, form: Form) -> tuple[bool, float]:
        """A sum is as large as its largest term, among those whose size is given if there are any."""
        is_given = all(name in self._logarithms for name, power in zip(self._symbols, form, strict=True) if power)
        return is_given, float(form @ [self._logarithms.get(name, 0.0) for name in self._symbols])

    def _power(self, exponent: Node, of_base: Form, of_exponent: Form) -> Form:
        """An exponent that is learned is taken as about 1, and its base as a ratio."""
        value = self._known_value(exponent)
        if value is not None:
            return float(np.clip(value, -100, 100)) * of_base
        self._balance(of_exponent, self._number(1), FIRM)
        self._balance(of_base, self._number(1))
        return of_base

    def _known_value(self, node: Node) -> float | None:
        """That of plain arithmetic on known numbers, such as 1/3 or m - 1. Anything else gives None."""
        if node.operator in ("number", "scalar"):
            return self._specification.known.get(node.name) if node.name else node.value
        if node.operator not in _ARITHMETIC:
            return None
        if node not in self._values:
            values = [self._known_value(operand) for operand in node.operands]
            is_undefined = None in values or (node.operator == "/" and not values[1])
            self._values[node] = None if is_undefined else _ARITHMETIC[node.operator](*values)
        return self._values[node]


def _terms_of(node: Node, seen: set[Node]) -> Iterator[Node]:
    if node.operator not in ("+", "-", "negative"):
        yield node
    elif node not in seen:
        seen.add(node)
        for operand in node.operands:
            yield from _terms_of(operand, seen)
