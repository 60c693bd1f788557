"""The periodic grid and its spectral calculus."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from upde.grid.base import Grid
from upde.grid.boundaries import Periodic


class Torus(Grid):
    """A periodic box with nodes at origin + j × period / points."""

    boundary = "periodic"
    default_condition = Periodic()
    domain = wave_domain = "periodic"

    def axis(self, index: int) -> Tensor:
        return self.origins[index] + self.spacings[index] * self.arange(self.shape[index])

    @cached_property
    def offsets(self) -> "Torus":
        origin = [-(count // 2) * spacing for count, spacing in zip(self.shape, self.spacings, strict=True)]
        return self.like(origin=origin)

    @cached_property
    @torch.inference_mode(False)
    def wavenumbers(self) -> Tensor:
        """2πk / period for each axis and each entry of `to_modes`, (dims, *modes)."""
        whole = [(self.arange(count) + count // 2) % count - count // 2 for count in self.shape[:-1]]
        whole.append(self.arange(self.shape[-1] // 2 + 1))
        scaled = [2 * math.pi / length * k for k, length in zip(whole, self.lengths, strict=True)]
        return torch.stack(torch.meshgrid(*scaled, indexing="ij"))

    @cached_property
    @torch.inference_mode(False)
    def laplacian_symbol(self) -> Tensor:
        return -self.wavenumbers.square().sum(0)

    @cached_property
    @torch.inference_mode(False)
    def derivative_symbols(self) -> list[Tensor]:
        """ik without the Nyquist mode, whose derivative vanishes on the nodes."""
        return [
            1j * torch.where(k.abs() * spacing < math.pi * (1 - 1e-9), k, 0)
            for k, spacing in zip(self.wavenumbers, self.spacings, strict=True)
        ]

    def to_modes(self, f: Tensor) -> Tensor:
        return torch.fft.rfftn(f.contiguous(), dim=self.axes)  # Some builds of MKL refuse an expanded tensor.

    def from_modes(self, modes: Tensor) -> Tensor:
        return torch.fft.irfftn(modes, s=self.shape, dim=self.axes)

    def multipliers(self, kernel: Tensor) -> Tensor:
        """∫kernel(x) cos(k·x) dx for each entry of `to_modes`."""
        return self.to_modes(torch.fft.ifftshift(kernel, dim=self.axes)).real * self.cell

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        multipliers = self.multipliers(kernel)
        return lambda f: self.from_modes(multipliers * self.to_modes(f))

    def least_multiplier(self, kernel: Tensor) -> Tensor:
        return self.multipliers(kernel).flatten(-self.dims)[..., 1:].amin(-1)

    def band_limited(self, kernel: Tensor, source: "Torus") -> Tensor:
        """An even kernel on the offsets of `source`, moved to this grid's offsets with the same multipliers."""
        whole = [
            (k * length / (2 * math.pi)).round().long()
            for k, length in zip(self.wavenumbers, self.lengths, strict=True)
        ]
        share = torch.ones_like(self.laplacian_symbol)
        for k, mine, theirs in zip(whole, self.shape, source.shape, strict=True):
            # The source's Nyquist mode splits into +k and −k on a finer grid.
            share = share * ((2 * k.abs() < theirs) + (2 * k.abs() == theirs) * (0.5 if mine > theirs else 1.0))
        index = [k.clamp(-(count // 2), count // 2) for k, count in zip(whole, source.shape, strict=True)]
        multipliers = source.multipliers(kernel)[(..., *index)] * share
        return torch.fft.fftshift(self.from_modes(multipliers + 0j), dim=self.axes) / self.cell

    def gradient(self, f: Tensor) -> Tensor:
        modes = self.to_modes(f)
        return torch.stack([self.from_modes(symbol * modes) for symbol in self.derivative_symbols])

    def drift(self, u: Tensor, potential: Tensor) -> Tensor:
        modes = self.to_modes(potential)
        parts = [symbol * self.to_modes(u * self.from_modes(symbol * modes)) for symbol in self.derivative_symbols]
        return self.from_modes(sum(parts[1:], parts[0]))

    def diffusion_with_drifts(self, f: Tensor, *drifts: tuple[Tensor, Tensor]) -> Tensor:
        """The fluxes are added before they are transformed, which halves the transforms."""
        total = self.laplacian_symbol * self.to_modes(f)
        potentials = [self.to_modes(potential) for _, potential in drifts]
        for symbol in self.derivative_symbols:
            fluxes = [u * self.from_modes(symbol * modes) for (u, _), modes in zip(drifts, potentials, strict=True)]
            total = total + symbol * self.to_modes(sum(fluxes[1:], fluxes[0]))
        return self.from_modes(total)

    def shift(self, f: Tensor, by: Tensor) -> Tensor:
        """f(x − by), for shifts (*batch, dims)."""
        phase = torch.tensordot(by, self.wavenumbers, dims=1)
        return self.from_modes(self.to_modes(f) * torch.exp(-1j * phase))

    def repeating_parts(self, f: Tensor, orders: Iterable[int]) -> dict[int, Tensor]:
        if self.dims > 1:
            return {}
        modes = self.to_modes(f)
        numbers = torch.arange(modes.shape[-1], device=self.device)
        return {order: self.from_modes(modes * (numbers % order == 0)) for order in orders}

    def mirror(self, f: Tensor, axis: int = 0) -> Tensor:
        """f reflected in its first node along one axis."""
        return f.flip(self.axes[axis]).roll(1, self.axes[axis])

    def best_shift(self, f: Tensor, target: Tensor, *, jointly: bool = False) -> Tensor:
        """The shifts (*batch, dims) that bring `f` closest to `target` in L²; `jointly` for the last batch axis."""
        cross = self.to_modes(f) * self.to_modes(target).conj()
        cross = cross.sum(-self.dims - 1) if jointly else cross
        peak = self.from_modes(cross.conj()).flatten(-self.dims).argmax(-1)
        by = (self.nodes - self.tensor(self.origins)).reshape(-1, self.dims)[peak]
        k = self.wavenumbers.flatten(1)
        cross = cross.flatten(-self.dims) * torch.where(k[-1] > 0, 2, 1)
        ridge = torch.eye(self.dims, dtype=k.dtype, device=self.device)
        ridge = ridge * (1e-12 * (cross.abs() * k.square().sum(0)).sum(-1) + 1e-300)[..., None, None]
        for _ in range(4):  # Newton's method on the correlation.
            turned = cross * torch.exp(-1j * (by @ k))
            curvature = (turned.real[..., None, :] * k) @ k.T + ridge
            step = torch.linalg.solve_ex(curvature, (turned.imag @ k.T)[..., None]).result[..., 0]
            by = by + step.nan_to_num().clamp(-min(self.spacings), min(self.spacings))
        return by
