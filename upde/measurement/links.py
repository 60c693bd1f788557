"""How a profile's *level*, which solvers and optimisers work on, gives its expected amount at the grid's nodes."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from upde.models import Model
from upde.numerics.soft import soft_inverse, soft_positive, soft_slope


class Link(Protocol):
    """A link function, as in a generalised linear model."""

    def amount(self, level: Tensor) -> Tensor:
        """The amount per unit of length or area."""

    def level(self, amount: Tensor) -> Tensor:
        """The inverse of `amount`."""

    def slope(self, amount: Tensor) -> Tensor:
        """The derivative of the amount by the level."""

    def unit(self, amount: Tensor) -> float:
        """The change of level that alters these amounts by about their own size."""


class StateLink(Link, Protocol):
    """A link under which levels are the coordinates of a model's solvers."""

    def of_solution(self, u: Tensor, floor: Tensor) -> Tensor:
        """The levels of states that time steps have given, whose values below the `floor` are numerical error."""

    def tangents_of_solution(self, u: Tensor, floor: Tensor, tangents: Tensor) -> Tensor:
        """The tangents of those levels, from those of the states."""


class LogLink:
    """The level is the amount's logarithm, so a profile's unknown scale is a constant added to it."""

    def amount(self, level: Tensor) -> Tensor:
        return level.clamp(-600, 300).exp()  # Its square neither overflows nor makes the logarithm infinite.

    def level(self, amount: Tensor) -> Tensor:
        return amount.log()

    def slope(self, amount: Tensor) -> Tensor:
        return amount

    def unit(self, amount: Tensor) -> float:
        return 1.0

    def of_solution(self, u: Tensor, floor: Tensor) -> Tensor:
        return (u.clamp_min(0) + floor).log()

    def tangents_of_solution(self, u: Tensor, floor: Tensor, tangents: Tensor) -> Tensor:
        return tangents * ((u > 0) / (u.clamp_min(0) + floor))


class IdentityLink:
    """The level is the amount itself."""

    def amount(self, level: Tensor) -> Tensor:
        return level

    def level(self, amount: Tensor) -> Tensor:
        return amount

    def slope(self, amount: Tensor) -> Tensor:
        return torch.ones_like(amount)

    def unit(self, amount: Tensor) -> float:
        return float(amount.square().mean().sqrt())

    def of_solution(self, u: Tensor, floor: Tensor) -> Tensor:
        return u

    def tangents_of_solution(self, u: Tensor, floor: Tensor, tangents: Tensor) -> Tensor:
        return tangents


@dataclass(frozen=True)
class SoftLink:
    """The level is the amount in units of its typical `size`, except where that would not be positive."""

    size: float

    def amount(self, level: Tensor) -> Tensor:
        return self.size * soft_positive(level)

    def level(self, amount: Tensor) -> Tensor:
        return soft_inverse(amount / self.size)

    def slope(self, amount: Tensor) -> Tensor:
        return self.size * soft_slope(amount / self.size)

    def unit(self, amount: Tensor) -> float:
        return 1.0


def link_of(model: Model) -> StateLink:
    """The link under which levels are the coordinates of the model's steady-state solver."""
    return LogLink() if model.unit_mass else IdentityLink()
