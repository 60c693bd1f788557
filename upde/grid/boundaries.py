"""Boundary conditions. A grid has one for each side of each axis."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor


class BoundaryCondition(ABC):
    """What a field does at one side of the domain.

    Finite volumes impose it through *ghost cells*: one layer of cells just outside that side.
    """

    closed: ClassVar[bool] = False
    """Whether nothing can cross the side."""

    @abstractmethod
    def ghost_cells(self, edge: Tensor, opposite_edge: Tensor) -> Tensor:
        """A field in the ghost cells, from its last layer of cells at this side and at the opposite one."""


class Periodic(BoundaryCondition):
    """What leaves through this side enters through the opposite one."""

    def ghost_cells(self, edge: Tensor, opposite_edge: Tensor) -> Tensor:
        return opposite_edge


class NoFlux(BoundaryCondition):
    """A wall."""

    closed = True

    def ghost_cells(self, edge: Tensor, opposite_edge: Tensor) -> Tensor:
        return edge
