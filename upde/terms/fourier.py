"""A truncated Fourier series."""

import math

import torch
from torch import Tensor

from upde.errors import require_count
from upde.terms.approximator import Approximator, Domain, Pullback


def fourier_modes(t: Tensor, domain: Domain, count: int) -> tuple[Tensor, Tensor]:
    """Modes 0 to `count` at the scaled nodes `t` (n, 1): their mode numbers (rows,) and values (rows, n).

    An even function has cosines only. An open one has the periodic modes and t, which carries a jump at the seam.
    """
    k = torch.arange(count + 1, dtype=t.dtype, device=t.device)
    if domain == "even":
        return k, torch.cos(math.pi * k[:, None] * (t.T + 1) / 2)
    angle = math.pi * k[:, None] * t.T
    numbers, rows = [k, k[1:]], [angle.cos(), angle[1:].sin()]
    if domain == "open":
        numbers.append(k[1:2].expand(2))
        rows += [t.T, t.T.square()]
    return torch.cat(numbers), torch.cat(rows)


class Fourier(Approximator):
    """Modes up to `modes`: cosines for a kernel, cosines and sines for a potential."""

    def __init__(self, modes: int = 20) -> None:
        super().__init__()
        require_count("modes", modes, 1, 512)
        self.modes = modes

    def extra_repr(self) -> str:
        return f"modes={self.modes}"

    def _modes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        assert self.domain is not None
        return fourier_modes(t, self.domain, self.modes)

    def draw(self, generator: torch.Generator) -> Tensor:
        """Coefficients fall as k⁻³, so that modes which the data leave alone stay small."""
        k, _ = self._modes(torch.zeros(1, 1, dtype=torch.float64))
        return torch.randn(k.shape, generator=generator, dtype=torch.float64) / (1 + k) ** 3

    def batched(self, t: Tensor) -> "Linear":
        return Linear(self, self._modes(t)[1])


class Linear:
    """Values that are `weights @ rows`."""

    def __init__(self, series: Fourier, rows: Tensor) -> None:
        self.rows, self.draw = rows, series.draw

    def values(self, weights: Tensor) -> Tensor:
        return weights @ self.rows

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights @ self.rows, self.rows.expand(len(weights), -1, -1)

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        return weights @ self.rows, lambda gradient: gradient @ self.rows.T
