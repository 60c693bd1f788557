"""Grids own the calculus and the boundary."""

from upde.grid.base import Grid, Stencil
from upde.grid.torus import Torus

__all__ = ["Grid", "Stencil", "Torus"]
