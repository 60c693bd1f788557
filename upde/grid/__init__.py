"""Grids own the calculus and the boundary."""

from collections.abc import Callable

from upde.grid.base import Grid, Stencil
from upde.grid.torus import Torus
from upde.grid.walls import Interval, Rectangle, between_walls

GRIDS: dict[str, Callable[..., Grid]] = {"periodic": Torus, "walls": between_walls}

__all__ = ["GRIDS", "Grid", "Interval", "Rectangle", "Stencil", "Torus"]
