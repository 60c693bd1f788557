"""An interval between two walls, and its finite-volume calculus of second order."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.grid.base import ORDER, Grid
from upde.grid.torus import Torus

RITZ_MODES, RITZ_CELLS = 32, 128
"""The least eigenvalue is sought among so many cosines, enough for about ten peaks, on at most so many cells."""


class Interval(Grid):
    """An interval of length `period` with no flux through its ends. The nodes are the centres of its cells.

    A convolution runs over the interval alone, so kernels have offsets up to its length.
    """

    boundary = "walls"
    max_dims = 1

    def axis(self, index: int) -> Tensor:
        return self.origins[0] + self.spacings[0] * (self.arange(self.size) + 0.5)

    @cached_property
    def offsets(self) -> Torus:
        return Torus(2 * self.size, 2 * self.lengths[0], device=self.device)

    @cached_property
    def laplacian_symbol(self) -> Tensor:
        return -(2 / self.spacings[0] * torch.sin(math.pi / 2 * self.arange(self.size) / self.size)).square()

    def to_modes(self, f: Tensor) -> Tensor:
        """The cosine transform, up to a phase for each mode."""
        return torch.fft.rfft(torch.cat([f, f.flip(-1)], dim=-1))[..., :-1]

    def from_modes(self, modes: Tensor) -> Tensor:
        return torch.fft.irfft(modes, 2 * self.size)[..., : self.size]

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        circular = self.offsets.convolution(kernel)
        return lambda f: circular(pad(f, (0, self.size)))[..., : self.size]

    def least_multiplier(self, kernel: Tensor) -> Tensor:
        """By the Rayleigh–Ritz method."""
        if self.size > RITZ_CELLS:
            coarse = self.like(RITZ_CELLS)
            return coarse.least_multiplier(coarse.offsets.band_limited(kernel, self.offsets))
        k = 1 + self.arange(min(RITZ_MODES, self.size - 1))
        waves = torch.cos(math.pi * k[:, None] * (self.arange(self.size) + 0.5) / self.size) * (2 / self.size) ** 0.5
        return torch.linalg.eigvalsh(self.convolve(kernel[..., None, :], waves) @ waves.T)[..., 0]

    def gradient(self, f: Tensor) -> Tensor:
        return torch.stack(torch.gradient(f, spacing=self.spacings[0], dim=-1, edge_order=2))

    def drift(self, u: Tensor, potential: Tensor) -> Tensor:
        flux = (u[..., 1:] + u[..., :-1]) * potential.diff()
        return pad(flux, (1, 1)).diff() / (2 * self.spacings[0] ** 2)

    def open_faces(self, axis: int) -> Tensor:
        return pad(self.tensor(1.0).expand(self.size - 1), (0, 1))

    def _first_node(self, first: Tensor, count: int) -> Tensor:
        return first.clamp(0, count - ORDER)
