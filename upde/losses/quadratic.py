"""Sums of squares that are linear in the values. Their cost does not depend on the amount of data."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.losses.term import DataTerm, Normal


@dataclass(frozen=True)
class Quadratic(DataTerm):
    """½ |values @ matrix − target|² + offset."""

    matrix: Tensor
    target: Tensor
    offset: float = 0.0

    def value(self, values: Tensor) -> Tensor:
        return (values @ self.matrix - self.target).square().sum(-1) / 2 + self.offset

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        residual = values @ self.matrix - self.target
        return residual.square().sum(-1) / 2 + self.offset, residual @ self.matrix.T

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        rows = self.matrix.split([of_unknown.shape[-1] for of_unknown in directions])
        blocks = [of_unknown @ matrix for of_unknown, matrix in zip(directions, rows, strict=True)]
        normal = Normal.of(values @ self.matrix - self.target, torch.cat(blocks, dim=1) if blocks[1:] else blocks[0])
        normal.loss.add_(self.offset)
        return normal


@dataclass(frozen=True)
class Leftover(DataTerm):
    """½ |weight × what the orthonormal `basis` leaves of one unknown's values|².

    That unknown is the one at `place`, among unknowns of these `sizes`.
    """

    sizes: Sequence[int]
    place: int
    basis: Tensor
    weight: float

    def _residual(self, share: Tensor) -> Tensor:
        return self.weight * (share - share @ self.basis.T @ self.basis)

    def _values_of_unknown(self, values: Tensor) -> Tensor:
        return values.split(list(self.sizes), dim=1)[self.place]

    def value(self, values: Tensor) -> Tensor:
        return self._residual(self._values_of_unknown(values)).square().sum(-1) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        total = Normal.zeros(values, directions)
        of_unknown = directions[self.place]
        first = sum(earlier.shape[1] for earlier in directions[: self.place])
        rows = torch.arange(first, first + of_unknown.shape[1], device=values.device)
        total.accumulate(
            Normal.of(self._residual(self._values_of_unknown(values)), self._residual(of_unknown)), rows=rows
        )
        return total
