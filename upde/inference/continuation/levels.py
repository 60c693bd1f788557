"""The space in which the free levels of a relaxed fit move."""

import torch
from torch import Tensor

from upde.grid.modes import PLANE_MODES
from upde.inference.smoothing import FLAT, Smoothed
from upde.measurement.links import link_of
from upde.parameters.layout import Layout
from upde.parameters.unknowns import orthonormal


class LevelSpace:
    """A `basis` (size, m) for the levels: every node on a line, and the low modes on a plane.

    A profile that looks uniform is held so. With `symmetric`, one that seems to repeat is held to that too.
    `unit` is the size of a level.
    """

    def __init__(self, layout: Layout, smoothed: Smoothed, *, symmetric: bool) -> None:
        model, self._grid = layout.model, layout.model.grid
        self.unit = link_of(model).unit(smoothed.level)
        self.basis = torch.block_diag(*[self._field_basis()] * model.components)
        may_hold = layout.symmetric and not model.species
        repeats = [m if may_hold and (symmetric or m == FLAT) else 1 for m in smoothed.repeats[:: model.components]]
        orders = sorted(set(repeats))
        self._projectors = torch.stack([self._projector(order) for order in orders])
        self._order = torch.tensor([orders.index(m) for m in repeats], device=self._grid.device)

    def _field_basis(self) -> Tensor:
        grid = self._grid
        if grid.dims == 1:
            return torch.eye(grid.size, dtype=torch.float64, device=grid.device)
        return orthonormal(grid.modes(min(PLANE_MODES, grid.highest_mode))[1]).T

    def reduced(self, fields: Tensor) -> Tensor:
        """Flat fields in the basis."""
        return fields if self._grid.dims == 1 else fields @ self.basis

    def expanded(self, reduced: Tensor) -> Tensor:
        """The inverse of `reduced`."""
        return reduced if self._grid.dims == 1 else reduced @ self.basis.T

    def forbidden(self, states: slice) -> Tensor:
        """For each state, the projector in the basis on what its symmetry excludes."""
        return self._projectors[self._order[states]]

    def _projector(self, order: int) -> Tensor:
        rows = self.basis.T
        if order == 1:
            return rows.new_zeros(len(rows), len(rows))
        if order == FLAT:
            return self.reduced(rows - rows.mean(-1, keepdim=True))
        return rows - self._grid.repeating_parts(rows, [order])[order]
