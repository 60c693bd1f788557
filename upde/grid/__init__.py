"""Grids own the calculus and the boundary."""

from upde.grid.base import Grid, Stencil
from upde.grid.torus import Torus
from upde.grid.walls import Interval

GRIDS: dict[str, type[Grid]] = {"periodic": Torus, "walls": Interval}

__all__ = ["GRIDS", "Grid", "Interval", "Stencil", "Torus"]
