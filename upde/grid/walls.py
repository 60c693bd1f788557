"""Boxes between walls, and their finite-volume calculus of second order."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.errors import InputError
from upde.grid.base import Grid
from upde.grid.boundaries import NoFlux
from upde.grid.torus import Torus

RITZ_MODES, RITZ_CELLS = {1: 33, 2: 7}, {1: 128, 2: 16}
"""The least eigenvalue is sought among so many cosines on each axis, enough for about ten peaks, on so many cells."""


class Walls(Grid):
    """A box with no flux through its sides. The nodes are the centres of its cells.

    A convolution runs over the box alone, so kernels have offsets up to its lengths.
    """

    boundary = "walls"
    default_condition = NoFlux()
    domain = "open"
    wave_domain = "even"

    def axis(self, index: int) -> Tensor:
        return self.origins[index] + self.spacings[index] * (self.arange(self.shape[index]) + 0.5)

    @cached_property
    def offsets(self) -> Torus:
        return Torus([2 * count for count in self.shape], [2 * length for length in self.lengths], device=self.device)

    @cached_property
    @torch.inference_mode(False)
    def laplacian_symbol(self) -> Tensor:
        counts = [*(2 * count for count in self.shape[:-1]), self.shape[-1]]
        by_axis = [
            (2 / spacing * torch.sin(math.pi / 2 * self.arange(count) / cells)).square()
            for count, cells, spacing in zip(counts, self.shape, self.spacings, strict=True)
        ]
        return -torch.stack(torch.meshgrid(*by_axis, indexing="ij")).sum(0)

    def to_modes(self, f: Tensor) -> Tensor:
        """The cosine transform, up to a phase for each mode."""
        for axis in self.axes:
            f = torch.cat([f, f.flip(axis)], dim=axis)
        return torch.fft.rfftn(f, dim=self.axes)[..., :-1]

    def from_modes(self, modes: Tensor) -> Tensor:
        return self.inside(torch.fft.irfftn(modes, s=self.offsets.shape, dim=self.axes))

    def inside(self, doubled: Tensor) -> Tensor:
        """The part of a field on the doubled box that lies in this one."""
        for axis, count in zip(self.axes, self.shape, strict=True):
            doubled = doubled.narrow(axis, 0, count)
        return doubled

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        circular = self.offsets.convolution(kernel)
        padding = [width for count in reversed(self.shape) for width in (0, count)]
        return lambda f: self.inside(circular(pad(f, padding)))

    def least_multiplier(self, kernel: Tensor) -> Tensor:
        """By the Rayleigh–Ritz method."""
        if max(self.shape) > RITZ_CELLS[self.dims]:
            coarse = self.like([min(count, RITZ_CELLS[self.dims]) for count in self.shape])
            return coarse.least_multiplier(coarse.offsets.band_limited(kernel, self.offsets))
        numbers = [self.arange(min(RITZ_MODES[self.dims], count)) for count in self.shape]
        angles = math.pi * (self.scaled(self.nodes).flatten(0, -2) + 1) / 2
        waves = (torch.cartesian_prod(*numbers).view(-1, 1, self.dims)[1:] * angles).cos().prod(-1)
        waves = waves / waves.norm(dim=-1, keepdim=True)
        images = self.convolve(kernel.unsqueeze(-self.dims - 1), waves.unflatten(-1, self.shape))
        return torch.linalg.eigvalsh(images.flatten(-self.dims) @ waves.T)[..., 0]

    def gradient(self, f: Tensor) -> Tensor:
        return torch.stack(torch.gradient(f, spacing=list(self.spacings), dim=self.axes, edge_order=2))

    def laplacian(self, f: Tensor) -> Tensor:
        parts = [self.div(self.grad(f, index), index) for index in range(self.dims)]
        return sum(parts[1:], parts[0])

    def drift(self, u: Tensor, potential: Tensor) -> Tensor:
        parts = []
        for index in range(self.dims):
            below, above = self.beside_faces(u, index)
            parts.append(self.div(below.lerp(above, 0.5) * self.grad(potential, index), index))
        return sum(parts[1:], parts[0])

    def _first_node(self, first: Tensor, last: int) -> Tensor:
        return first.clamp(0, last)


class Interval(Walls):
    """An interval of length `period` with no flux through its ends."""

    max_dims = 1


class Rectangle(Walls):
    """A rectangle with the sides `period`, and no flux through them."""

    def __init__(
        self, points: int | Sequence[int] = 64, period: float | Sequence[float] = math.pi, **options: Any
    ) -> None:
        if options.setdefault("dims", 2) != 2:
            raise InputError("A Rectangle has two dimensions. For one, take an Interval.")
        super().__init__(points, period, **options)


def between_walls(
    points: int | Sequence[int], period: float | Sequence[float], *, dims: int | None = None, **options: Any
) -> Walls:
    """An `Interval` or a `Rectangle`."""
    plane = dims == 2 or (dims is None and isinstance(points, Sequence) and len(points) == 2)
    return Rectangle(points, period, **options) if plane else Interval(points, period, dims=dims, **options)
