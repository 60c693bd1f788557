"""The kernel as individuals feel it: a function of the distance, on nodes of its own."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from upde.errors import InputError
from upde.grid import Grid
from upde.terms.kernel import QUADRATURE_POINTS, Kernel
from upde.terms.term import Tabulated

NODES = 65
"""Straight lines between so many nodes miss a Gaussian that is a tenth of the range wide by under 1%."""

NEGLIGIBLE = 1e-3
"""A known kernel ends where it departs from its far level by under this share of its depth."""


class PairKernel(Kernel):
    """A kernel that is constant beyond its `range`, and is evaluated at evenly spaced distances up to that.

    Individuals may feel each other over a tiny part of their window, which no grid of the window could resolve.
    """

    range: float
    noticed = True
    """Whether a first look at the data found any interaction."""

    closest = 0.0
    """Below this distance, the data show nothing of it."""

    multiscale = True
    """Whether its prior offers a sharp core with a faint tail. Otherwise it has that of a kernel on the grid."""

    @classmethod
    def of(cls, kernel: Kernel, grid: Grid, reach: float) -> "PairKernel":
        """The same function up to the distance `reach`. A learned one shares its weights."""
        if not kernel.radial and grid.dims > 1:
            raise InputError("Between individuals, the kernel depends on the distance alone. Leave out W.radial=false.")
        if not kernel.learned:
            kernel = Kernel(partial(_interpolated, *_by_distance(kernel, grid)), normalize=False)
        paired = cls.__new__(cls)
        vars(paired).update(vars(kernel.sharing_weights()), range=reach)
        return paired

    @property
    def distances(self) -> np.ndarray:
        """Those of its nodes."""
        return np.linspace(0, self.range, NODES)

    def by_distance(self, values: Tensor) -> Tensor:
        """The kernel at its nodes less its level beyond them, from the source's values (..., nodes). That is linear."""
        return self.scale * (values - values[..., -1:])

    def nodes(self, grid: Grid) -> Tensor:
        return grid.tensor(self.distances)[:, None]

    def scaled_nodes(self, grid: Grid) -> Tensor:
        return 2 * self.nodes(grid) / self.range - 1

    def _on_offsets(self, grid: Grid, values: Tensor) -> Tensor:
        place = (grid.offsets.nodes.norm(dim=-1).flatten() / self.range).clamp_max(1) * (NODES - 1)
        before = place.long().clamp_max(NODES - 2)
        return torch.lerp(values[..., before], values[..., before + 1], place - before).unflatten(
            -1, grid.offsets.shape
        )

    def fixed(self, grid: Grid, table: Tensor) -> Kernel:  # type: ignore[override]
        return Kernel(Tabulated(grid, table.detach()))


def known_range(kernel: Kernel, grid: Grid) -> float:
    """The distance beyond which a known kernel is as good as constant. It is 0 for a constant one."""
    distances, values = _by_distance(kernel, grid)
    departure = np.abs(values - values[-1])
    within = np.flatnonzero(departure > NEGLIGIBLE * departure.max())
    return float(distances[within[-1] + 1]) if len(within) else 0.0


def _by_distance(kernel: Kernel, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Rising distances, and a known kernel there: along the diagonal of a fine grid, which has the longest ones."""
    fine = grid.like(2 * round(QUADRATURE_POINTS ** (1 / grid.dims) / 2))
    table = kernel.sample(fine)
    distances = fine.offsets.nodes.norm(dim=-1)
    lines = (array.diagonal() if grid.dims == 2 else array for array in (distances, table))
    distances, table = (line[: len(line) // 2 + 1].flip(0) for line in lines)
    return distances.cpu().numpy(), table.detach().cpu().numpy()


def _interpolated(distances: np.ndarray, values: np.ndarray, nodes: Tensor) -> Tensor:
    return nodes.new_tensor(np.interp(nodes[:, 0].cpu().numpy(), distances, values))
