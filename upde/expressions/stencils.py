"""The linear maps of finite volumes along one axis, as steps of a program.

The *faces* of an axis are those between two cells: one fewer than the cells between walls, and as many on a ring. Its
two ends are *sides*, with the `end` 0 or 1. A field at a side has the length 1 along that axis.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.expressions.duals import Linear
from upde.expressions.program import Constant, Step
from upde.grid import Grid

SLOPE_LENGTH = 3 / 8
"""The parabola through two cells and a value b at their side has the outward slope (b − level) / (this × spacing),
where the level is the value at which that slope is zero. This is of second order, and a plain difference is not.
"""


def constant(grid: Grid, value: float | Tensor) -> Step:
    """A number, or a tensor that broadcasts against fields."""
    tensor = grid.tensor(value)
    return Step(Constant(tensor.reshape((1,) * (grid.dims - tensor.ndim) + tensor.shape)))


class Axis:
    """The axis `index` of a `grid`."""

    def __init__(self, grid: Grid, index: int) -> None:
        self.grid, self.index = grid, index
        self.periodic = grid.boundary == "periodic"
        self.spacing = grid.spacings[index]
        self._dim = grid.axes[index]
        self._cells = grid.shape[index]
        self._faces = self._cells - (not self.periodic)

    def _along(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * (-self._dim - 1))

    def coordinates(self) -> Step:
        """Those of the cells."""
        return constant(self.grid, self._along(self.grid.axis(self.index)))

    def face_coordinates(self) -> Step:
        """Those of the faces."""
        return constant(self.grid, self._along(self.grid.axis(self.index)[: self._faces] + self.spacing / 2))

    def side_coordinate(self, end: int) -> Step:
        """That of one side."""
        return constant(self.grid, self.grid.origins[self.index] + end * self.grid.lengths[self.index])

    def _of_cells(self, function: Callable[..., Tensor], cells: Step, *arguments: float) -> Step:
        return Step(Linear(function, self.grid.shape, arguments), (cells,))

    def mean(self, cells: Step) -> Step:
        """At each face, that of its two cells."""
        return self._of_cells(self._mean, cells)

    def slope(self, cells: Step) -> Step:
        """The derivative at each face."""
        return self._of_cells(self._slope, cells)

    def extrapolate(self, cells: Step, end: int) -> Step:
        """The value at a side, on the line through the two nearest cells."""
        return self._of_cells(self._beyond, cells, end, 1 / 2)

    def level(self, cells: Step, end: int) -> Step:
        """The value at a side at which the slope there is zero."""
        return self._of_cells(self._beyond, cells, end, 1 / 8)

    def side_slope(self, cells: Step, at_side: Step, end: int) -> Step:
        """The derivative at a side, in the direction of the axis."""
        outward = 2 * end - 1
        return (at_side - self.level(cells, end)) * constant(self.grid, outward / (SLOPE_LENGTH * self.spacing))

    def net_outflow(self, faces: Step, sides: dict[int, Step], *, radial: bool) -> Step:
        """Each cell's outflow over its volume, for a flux through the `faces`, and through those `sides` that are
        given.

        Unless it is to be `radial`, the cells count as flat. The result is then the flux's plain derivative.
        """
        radial = radial and self.grid.geometry != "flat"
        shape = tuple(self._faces if index == self.index else count for index, count in enumerate(self.grid.shape))
        total = Step(Linear(self._radial_outflow if radial else self._flat_outflow, shape), (faces,))
        for end, flux in sides.items():
            weights = self.grid.tensor([0.0] * self._cells)
            area_per_volume = self.grid.face_areas(0)[-end] / self.grid.volumes[-end] if radial else 1 / self.spacing
            weights[-end] = (2 * end - 1) * area_per_volume
            total = total + flux * constant(self.grid, self._along(weights))
        return total

    def _beside_faces(self, f: Tensor) -> tuple[Tensor, Tensor]:
        if self.periodic:
            return f, f.roll(-1, self._dim)
        return f.narrow(self._dim, 0, self._faces), f.narrow(self._dim, 1, self._faces)

    def _mean(self, f: Tensor) -> Tensor:
        return torch.lerp(*self._beside_faces(f), 0.5)

    def _slope(self, f: Tensor) -> Tensor:
        below, above = self._beside_faces(f)
        return (above - below) / self.spacing

    def _beyond(self, f: Tensor, end: int, share: float) -> Tensor:
        """The cell at one end, plus this share of its difference from the next."""
        edge, inner = (-1, -2) if end else (0, 1)
        return f.narrow(self._dim, edge, 1).lerp(f.narrow(self._dim, inner, 1), -share)

    def _differences(self, flux: Tensor) -> Tensor:
        if self.periodic:
            return flux - flux.roll(1, self._dim)
        return pad(flux, (0, 0) * (-self._dim - 1) + (1, 1)).diff(dim=self._dim)

    def _flat_outflow(self, flux: Tensor) -> Tensor:
        return self._differences(flux) / self.spacing

    @cached_property
    def _areas(self) -> Tensor:
        return self.grid.face_areas(0)[1:-1]

    def _radial_outflow(self, flux: Tensor) -> Tensor:
        return self._differences(flux * self._areas) / self.grid.volumes
