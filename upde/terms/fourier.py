"""A truncated Fourier series."""

import math

import torch
from torch import Tensor

from upde.errors import require_count
from upde.terms.approximator import Approximator, Domain, Pullback

PLANE_MODES = 10
"""The highest mode that priors and bands describe on a plane."""

HIGHEST_DEGREE = 11
"""Of a polynomial function. No noisy series shows a law in more detail, and each degree costs a tangent."""


def fourier_modes(t: Tensor, domain: Domain, count: int) -> tuple[Tensor, Tensor]:
    """Modes 0 to `count` at the scaled nodes `t` (n, dims): their mode numbers (rows,) and values (rows, n).

    An even or symmetric function has cosines only. An open one has the periodic modes, and then t and t², which carry
    a jump and a kink at the seam. In two dimensions a mode's number is the length of its wave vector.
    A polynomial function has Chebyshev's polynomials, which are cosines of arccos t.
    """
    if t.shape[1] == 2 and domain == "open":
        return _standing_waves(t, count)
    if t.shape[1] == 2:
        return _plane_waves(t, count, sines=domain != "symmetric")
    k = torch.arange(count + 1, dtype=t.dtype, device=t.device)
    if domain == "polynomial":
        return k[: HIGHEST_DEGREE + 1], torch.cos(k[: HIGHEST_DEGREE + 1, None] * t.T.acos())
    if domain == "even":
        return k, torch.cos(math.pi * k[:, None] * (t.T + 1) / 2)
    angle = math.pi * k[:, None] * t.T
    numbers, rows = [k, k[1:]], [angle.cos(), angle[1:].sin()]
    if domain == "open":
        numbers.append(k[1:2].expand(2))
        rows += [t.T, t.T.square()]
    return torch.cat(numbers), torch.cat(rows)


def _plane_waves(t: Tensor, count: int, *, sines: bool) -> tuple[Tensor, Tensor]:
    half = [(i, j) for i in range(count + 1) for j in range(-count * (i > 0), count + 1) if i * i + j * j <= count**2]
    vectors = t.new_tensor(sorted(half, key=lambda vector: math.hypot(*vector)))
    k, angle = vectors.norm(dim=1), math.pi * vectors @ t.T
    return (torch.cat([k, k[1:]]), torch.cat([angle.cos(), angle[1:].sin()])) if sines else (k, angle.cos())


def _standing_waves(t: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Products of one factor for each axis: a half wave of a cosine, or t or t², which give a slope at the walls."""
    halves = torch.arange(2 * count + 1, dtype=t.dtype, device=t.device) / 2
    numbers = torch.cat([halves, t.new_tensor([0.5, 1])])
    along_x, along_y = (
        torch.cat([torch.cos(math.pi * halves[:, None] * (axis + 1)), axis[None], axis[None] ** 2]) for axis in t.T
    )
    k, order = numbers[:, None].hypot(numbers).flatten().sort(stable=True)
    kept = order[k <= count]
    return k[k <= count], along_x[kept // len(numbers)] * along_y[kept % len(numbers)]


class Fourier(Approximator):
    """Modes up to `modes`, by default 20, or 8 on a plane: cosines for a kernel, else cosines and sines."""

    def __init__(self, modes: int | None = None) -> None:
        super().__init__()
        if modes is not None:
            require_count("modes", modes, 1, 512)
        self._count = modes

    @property
    def modes(self) -> int:
        """The highest mode."""
        return self._count or (20 if self.dims == 1 else 8)

    def extra_repr(self) -> str:
        return f"modes={self.modes}"

    def _modes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        assert self.domain is not None
        return fourier_modes(t, self.domain, self.modes)

    def draw(self, generator: torch.Generator) -> Tensor:
        """Coefficients fall as k⁻³, so that modes which the data leave alone stay small."""
        k, _ = self._modes(torch.zeros(1, self.dims, dtype=torch.float64, device="cpu"))
        return torch.randn(k.shape, generator=generator, device="cpu", dtype=torch.float64) / (1 + k) ** 3

    def batched(self, t: Tensor) -> "BatchedFourier":
        return BatchedFourier(self, self._modes(t)[1])


class Linear:
    """Values that are `weights @ rows`."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def values(self, weights: Tensor) -> Tensor:
        return weights @ self.rows

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights @ self.rows, self.rows.expand(len(weights), -1, -1)

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        return weights @ self.rows, lambda gradient: gradient @ self.rows.T


class BatchedFourier(Linear):
    """A series at fixed nodes."""

    def __init__(self, series: Fourier, rows: Tensor) -> None:
        super().__init__(rows)
        self.draw = series.draw
