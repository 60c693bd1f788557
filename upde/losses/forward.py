"""The interface between a likelihood and the solver that gives its states."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor


class ForwardMap(Protocol):
    """The levels (batch, states, size) of some states as a function of the values, before any scale or shift.

    A state that cannot be found is NaN.
    """

    def levels(self, values: Tensor) -> Tensor:
        """The levels, differentiably."""

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The levels, and their derivatives (p, batch, states, size) along the directions that move them."""
