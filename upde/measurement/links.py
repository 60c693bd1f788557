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


def link_of(model: Model) -> Link:
    """The link under which levels are the coordinates of the model's steady-state solver."""
    return LogLink() if model.unit_mass else IdentityLink()
