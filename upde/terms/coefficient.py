"""A learned number of any sign, or within bounds."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from upde.errors import InputError, require_positive
from upde.grid import Grid
from upde.numerics.isolation import outside_inference_mode
from upde.terms.catalogue import Bounds
from upde.terms.family import LOG_SIZE_SPREAD, Bounded, Parameter, Positive
from upde.terms.term import SCALAR_STRIDE, Scalar


@dataclass(frozen=True)
class Signed(Parameter):
    """Its weight is asinh(value / `typical`): linear through zero, and logarithmic far from it."""

    typical: float

    def value(self, weight: Tensor) -> Tensor:
        return self.typical * weight.sinh()


class Coefficient(Scalar):
    """A learned number: of any sign, `positive`, or within `bounds` (low, high). `scale` is its rough size.

    The prior is even within bounds, on a logarithmic scale if both are positive. Otherwise it is wide around `scale`.
    """

    @outside_inference_mode()
    def __init__(
        self,
        *,
        positive: bool = False,
        bounds: tuple[float, float] | None = None,
        scale: float = 1.0,
        per_condition: bool | None = None,
    ) -> None:
        super().__init__(scale, per_condition=False, stated=False)
        require_positive("scale", scale)
        self.per_condition, self.assumed = bool(per_condition), per_condition is None
        self.parameter: Parameter
        if bounds is not None:
            self.parameter = Bounded("", 0, 1, SCALAR_STRIDE, checked_bounds(bounds, positive=positive))
        elif positive:
            self.parameter = Positive("", 0, LOG_SIZE_SPREAD, SCALAR_STRIDE, scale)
        else:  # At zero, it could not be divided by.
            self.parameter = Signed("", math.asinh(1), LOG_SIZE_SPREAD, SCALAR_STRIDE, scale)
        self.weight = nn.Parameter(torch.tensor(self.parameter.centre, dtype=torch.float64, device="cpu"))

    def tabulate(self, grid: Grid) -> Tensor:
        return self.parameter.value(self.weight)

    def learned_weight(self, grid: Grid) -> Tensor:
        return self.weight

    def assign(self, value: float, weight: float) -> None:
        self.value = value
        self.weight.fill_(weight)

    def for_each_condition(self, grid: Grid) -> Self:
        other = copy.copy(self)
        other.per_condition, other.assumed = True, False
        return other

    def in_size(self, scale: float) -> Self:
        """With the same weight and this rough size, unless it has bounds."""
        if not isinstance(self.parameter, Positive | Signed):
            return self
        other = copy.copy(self)
        other.parameter = replace(self.parameter, typical=scale)
        return other


def checked_bounds(bounds: Sequence[float], *, positive: bool) -> Bounds:
    """Raises `InputError` unless they are two finite numbers in order, which suit something `positive` if it is."""
    if not (len(bounds) == 2 and -math.inf < bounds[0] < bounds[1] < math.inf):
        raise InputError(f"bounds must be two finite numbers, the lower one first, not {list(bounds)}.")
    if positive and bounds[0] < 0:
        raise InputError(f"What is positive cannot have the lower bound {bounds[0]:g}.")
    return Bounds(float(bounds[0]), float(bounds[1]))
