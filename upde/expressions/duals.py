"""Arithmetic on dual numbers: a value with its derivatives along many directions. This is forward differentiation.

A tangent has the directions as further leading dimensions, and broadcasts against its value. None stands for zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from upde.grid import Grid
from upde.terms import Relation

LEAST_BASE = 1e-100
"""A root, a logarithm or a fractional power takes anything below this as this. A density may dip just below zero."""


class Dual(NamedTuple):
    """A `value` and its `tangent`."""

    value: Tensor
    tangent: Tensor | None = None


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return first if second is None else second if first is None else first + second


def _add_product(total: Tensor | None, factor: Tensor, tangent: Tensor | None) -> Tensor | None:
    """total + factor × tangent."""
    if tangent is None:
        return total
    return factor * tangent if total is None else torch.addcmul(total, factor, tangent)


def add(a: Dual, b: Dual) -> Dual:
    """a + b."""
    return Dual(a.value + b.value, _sum(a.tangent, b.tangent))


def negative(a: Dual) -> Dual:
    """−a."""
    return Dual(-a.value, None if a.tangent is None else -a.tangent)


def subtract(a: Dual, b: Dual) -> Dual:
    """a − b."""
    if b.tangent is None:
        return Dual(a.value - b.value, a.tangent)
    return Dual(a.value - b.value, -b.tangent if a.tangent is None else a.tangent - b.tangent)


def multiply(a: Dual, b: Dual) -> Dual:
    """a × b."""
    return Dual(a.value * b.value, _add_product(_add_product(None, b.value, a.tangent), a.value, b.tangent))


def divide(a: Dual, b: Dual) -> Dual:
    """a / b."""
    value = a.value / b.value
    numerator = a.tangent if b.tangent is None else _add_product(a.tangent, -value, b.tangent)
    return Dual(value, None if numerator is None else numerator / b.value)


def power(a: Dual, b: Dual) -> Dual:
    """a to the power b. Only a whole exponent sees the sign of a."""
    floor = torch.where(b.value == b.value.round(), -torch.inf, b.value.new_tensor(LEAST_BASE))
    base = a.value.maximum(floor)
    value = base**b.value
    tangent = None
    if a.tangent is not None:
        slope = torch.where((base > floor) & (b.value != 0), b.value * base ** (b.value - 1), 0)
        tangent = slope * a.tangent
    if b.tangent is not None:
        tangent = _add_product(tangent, value * base.clamp_min(LEAST_BASE).log(), b.tangent)
    return Dual(value, tangent)


@dataclass(frozen=True)
class WholePower:
    """The power with this `exponent`, which is at least 2. It takes a quarter of the operations of `power`."""

    exponent: int

    def __call__(self, a: Dual) -> Dual:
        lower = a.value ** (self.exponent - 1)
        return Dual(lower * a.value, None if a.tangent is None else self.exponent * lower * a.tangent)


def _choose(first_wins: Tensor, a: Dual, b: Dual) -> Dual:
    value = torch.where(first_wins, a.value, b.value)
    if a.tangent is None and b.tangent is None:
        return Dual(value)
    share = first_wins.to(value.dtype)
    return Dual(value, _add_product(_add_product(None, share, a.tangent), 1 - share, b.tangent))


def maximum(a: Dual, b: Dual) -> Dual:
    """The greater of the two."""
    return _choose(a.value >= b.value, a, b)


def minimum(a: Dual, b: Dual) -> Dual:
    """The lesser of the two."""
    return _choose(a.value <= b.value, a, b)


@dataclass(frozen=True)
class Elementary:
    """A `function` of one number, whose `slope` follows from its argument and its result."""

    function: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, a: Dual) -> Dual:
        value = self.function(a.value)
        return Dual(value, None if a.tangent is None else self.slope(a.value, value) * a.tangent)


LARGEST_EXPONENT = 300.0
"""The square of such an exponential is still finite, so that a steep logistic function has a slope."""

POINTWISE: dict[str, Callable[..., Dual]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "**": power,
    "negative": negative,
    "max": maximum,
    "min": minimum,
    "exp": Elementary(lambda a: a.clamp_max(LARGEST_EXPONENT).exp(), lambda a, value: value),
    "log": Elementary(lambda a: a.clamp_min(LEAST_BASE).log(), lambda a, _: torch.where(a > LEAST_BASE, 1 / a, 0)),
    "sqrt": Elementary(lambda a: a.clamp_min(LEAST_BASE).sqrt(), lambda a, value: (a > LEAST_BASE) / (2 * value)),
    "abs": Elementary(torch.abs, lambda a, _: a.sign()),
    "sin": Elementary(torch.sin, lambda a, _: a.cos()),
    "cos": Elementary(torch.cos, lambda a, _: -a.sin()),
    "tanh": Elementary(torch.tanh, lambda _, value: 1 - value * value),
}
"""By their operators in an expression."""


def _expanded(f: Tensor, shape: tuple[int, ...]) -> Tensor:
    return f if f.shape[-len(shape) :] == shape else f.expand(*f.shape[: -len(shape)], *shape)


@dataclass(frozen=True)
class Linear:
    """The linear `function` of a field of this `shape` and of further `arguments`. It expands a uniform field."""

    function: Callable[..., Tensor]
    shape: tuple[int, ...]
    arguments: tuple[Any, ...] = ()

    def __call__(self, a: Dual) -> Dual:
        return Dual(*(f if f is None else self.function(_expanded(f, self.shape), *self.arguments) for f in a))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Convolution:
    """Of a kernel on the `grid`'s offsets with a field."""

    grid: Grid

    def _of(self, kernel: Tensor | None, f: Tensor | None) -> Tensor | None:
        if kernel is None or f is None:
            return None
        return self.grid.convolve_uneven(_expanded(kernel, self.grid.offsets.shape), _expanded(f, self.grid.shape))

    def __call__(self, kernel: Dual, f: Dual) -> Dual:
        value = self._of(kernel.value, f.value)
        assert value is not None
        return Dual(value, _sum(self._of(kernel.tangent, f.value), self._of(kernel.value, f.tangent)))


@dataclass(frozen=True)
class Application:
    """Of a `relation`, given by its table, to fields with so many `dims`."""

    relation: Relation
    dims: int

    def __call__(self, table: Dual, *arguments: Dual) -> Dual:
        values = torch.broadcast_tensors(*(argument.value for argument in arguments))
        shape = values[0].shape[-self.dims :]
        moving = any(argument.tangent is not None for argument in arguments)
        lookup = self.relation.look_up(*(value.flatten(-self.dims) for value in values), slopes=moving)
        neighbours = lookup.neighbours(self.relation.flat(table.value))
        value = self.relation.keep_sign((neighbours * lookup.weights).sum(-1), neighbours)
        tangent = None
        if table.tangent is not None:
            tangent = lookup.of_changes(self.relation.flat(table.tangent)).unflatten(-1, shape)
        for argument, weights in zip(arguments, lookup.slopes, strict=False):
            tangent = _add_product(tangent, (neighbours * weights).sum(-1).unflatten(-1, shape), argument.tangent)
        return Dual(value.unflatten(-1, shape), tangent)
