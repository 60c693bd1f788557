"""Discs and spheres, on which every field depends on the radius alone."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from upde.errors import InputError
from upde.grid.torus import Torus
from upde.grid.walls import RITZ_MODES, Walls

MOST_CELLS = 2048
"""The modes and the convolution are dense matrices, which take seconds to set up at this size."""


class Radial(Walls):
    """Concentric shells of equal thickness, out to a wall at the radius `period`. The coordinate x is the radius.

    A kernel depends on the distance between two points, which reaches the diameter.
    """

    max_dims = 1
    unit_area: ClassVar[float]
    """The area of the shell of radius 1."""

    def __init__(self, points: int | Sequence[int] = 128, period: float | Sequence[float] = 1.0, **options: Any):
        if np.any(options.pop("origin", 0)):
            raise InputError(f"On a {self.geometry}, x is the radius, so the domain begins at 0.")
        if options.get("dims") == 2:
            raise InputError(f"On a {self.geometry}, x is the radius, and there is no y.")
        super().__init__(points, period, origin=0.0, **options)
        self.volume = self.unit_area * self.lengths[0] ** self.space_dims / self.space_dims
        self.cell = self.volume / self.size

    @staticmethod
    @abstractmethod
    def _mean_wave(phase: np.ndarray) -> np.ndarray:
        """The mean of a plane wave over a shell, as a function of the wave number times the radius."""

    @property
    def _faces(self) -> Tensor:
        return self.spacings[0] * self.arange(self.size + 1)

    @cached_property
    @torch.inference_mode(False)
    def volumes(self) -> Tensor:
        return (self.unit_area / self.space_dims * self._faces**self.space_dims).diff()

    def face_areas(self, index: int) -> Tensor:
        return self.unit_area * self._faces ** (self.space_dims - 1)

    @cached_property
    def offsets(self) -> Torus:
        return Torus(4 * self.size, 4 * self.lengths[0], device=self.device)

    def _require_few_cells(self) -> None:
        if self.size > MOST_CELLS:
            raise InputError(f"On a {self.geometry}, grid.points is at most {MOST_CELLS:,}.")

    @cached_property
    @torch.inference_mode(False)
    def _eigenfunctions(self) -> tuple[Tensor, Tensor]:
        """The Laplacian's eigenvalues from 0 downwards, and its eigenfunctions (modes, cells), with ∫f² = 1."""
        self._require_few_cells()
        root = self.volumes.sqrt()
        symmetric = self.laplacian(torch.diag(1 / root)) * root
        values, vectors = torch.linalg.eigh(-symmetric)
        values[0] = 0  # That of a constant, but for rounding.
        return -values, vectors.T / root

    @property
    def laplacian_symbol(self) -> Tensor:
        return self._eigenfunctions[0]

    def to_modes(self, f: Tensor) -> Tensor:
        return (f * self.volumes) @ self._eigenfunctions[1].T

    def from_modes(self, modes: Tensor) -> Tensor:
        return modes @ self._eigenfunctions[1]

    @cached_property
    @torch.inference_mode(False)
    def _kernel_waves(self) -> tuple[Tensor, Tensor]:
        """The matrix that expands a kernel in mean waves of the distance, and their values at the nodes."""
        self._require_few_cells()
        distances = self.spacings[0] * np.arange(2 * self.size + 1)
        wavenumbers = math.pi / distances[-1] * np.arange(2 * self.size)
        expansion = np.linalg.pinv(self._mean_wave(np.outer(wavenumbers, distances)))
        return self.tensor(expansion), self.tensor(self._mean_wave(np.outer(wavenumbers, self.x.cpu().numpy())))

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        """By the addition theorem: over a shell, a mean wave of the distance averages to a product of two."""
        expansion, waves = self._kernel_waves
        by_distance = kernel[..., : 2 * self.size + 1].flip(-1)
        multipliers = by_distance @ expansion
        return lambda f: (multipliers * ((f * self.volumes) @ waves.T)) @ waves

    def convolve_uneven(self, kernel: Tensor, f: Tensor) -> Tensor:
        """A distance has no sign, so the kernel's values at positive offsets count."""
        return self.convolve(kernel.flip(-1).roll(1, -1), f)

    def least_multiplier(self, kernel: Tensor) -> Tensor:
        waves = self._eigenfunctions[1][1 : RITZ_MODES[1]]
        images = self.convolve(kernel.unsqueeze(-2), waves)
        return torch.linalg.eigvalsh((images * self.volumes) @ waves.T)[..., 0]


class Disc(Radial):
    """A disc of the radius `period`, with a wall at its rim."""

    geometry = "disc"
    space_dims = 2
    unit_area = 2 * math.pi

    @staticmethod
    def _mean_wave(phase: np.ndarray) -> np.ndarray:
        from scipy.special import j0  # It is slow to import.

        return j0(phase)


class Sphere(Radial):
    """A solid sphere of the radius `period`, with a wall at its surface."""

    geometry = "sphere"
    space_dims = 3
    unit_area = 4 * math.pi

    @staticmethod
    def _mean_wave(phase: np.ndarray) -> np.ndarray:
        return np.sinc(phase / math.pi)
