"""A truncated Fourier series."""

import torch
from torch import Tensor

from upde.errors import require_count
from upde.grid.modes import fourier_modes
from upde.terms.approximator import Approximator, Pullback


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
