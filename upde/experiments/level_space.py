"""The space in which the free levels of relaxed steady profiles move."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from upde.grid.modes import PLANE_MODES
from upde.parameters.layout import Layout
from upde.parameters.unknowns import orthonormal

FLAT = 0
"""How often a uniform profile is said to repeat around the domain."""


class LevelSpace:
    """A `basis` (size, m) for the levels: every node on a line, and the low modes on a plane.

    `unit` is the size of a level. State i seems to repeat `repeats[i]` times around the domain, or is `FLAT`.
    """

    def __init__(self, layout: Layout, unit: float, repeats: Sequence[int]) -> None:
        self._model, self._grid = layout.model, layout.model.grid
        self.unit = unit
        may_hold = layout.symmetric and not layout.model.species
        self._repeats = repeats if may_hold else [1] * len(repeats)
        self._projectors: dict[int, Tensor] = {}

    @cached_property
    def basis(self) -> Tensor:
        grid = self._grid
        if grid.dims == 1:
            of_field = torch.eye(grid.size, dtype=torch.float64, device=grid.device)
        else:
            of_field = orthonormal(grid.modes(min(PLANE_MODES, grid.highest_mode))[1]).T
        return torch.block_diag(*[of_field] * self._model.components)

    def reduce(self, fields: Tensor) -> Tensor:
        """Flat fields in the basis."""
        return fields if self._grid.dims == 1 else fields @ self.basis

    def expand(self, reduced: Tensor) -> Tensor:
        """The inverse of `reduce`."""
        return reduced if self._grid.dims == 1 else reduced @ self.basis.T

    def asymmetric_part(self, states: slice, *, symmetric: bool) -> Tensor:
        """For each state, the projector (m, m) on what its symmetry excludes.

        A profile that looks uniform is always held so. One that repeats is held to that only with `symmetric`.
        """
        orders = [order if symmetric or order == FLAT else 1 for order in self._repeats[states]]
        for order in set(orders) - set(self._projectors):
            self._projectors[order] = self._projector(order)
        return torch.stack([self._projectors[order] for order in orders])

    def _projector(self, order: int) -> Tensor:
        rows = self.basis.T
        if order == 1:
            return rows.new_zeros(len(rows), len(rows))
        if order == FLAT:
            return self.reduce(rows - rows.mean(-1, keepdim=True))
        return rows - self._grid.repeating_parts(rows, [order])[order]
