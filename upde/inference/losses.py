"""Losses as functions of the values, and the same losses as an optimiser sees them, as functions of the weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from upde.inference.unknowns import Unknowns


class Loss(Protocol):
    """A sum of squares, or a negative log-likelihood, for values (batch, n)."""

    def value(self, values: Tensor) -> Tensor:
        """The loss (batch,)."""

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient by the values."""

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, its gradient and its Gauss–Newton matrix along each part's `directions` (batch, p, n)."""


def normal_equations(residual: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """½|r|², J r and J Jᵀ for residuals (batch, m) and Jacobians (batch, p, m)."""
    return residual.square().sum(-1) / 2, (jacobian @ residual[..., None])[..., 0], jacobian @ jacobian.mT


@dataclass(frozen=True)
class Quadratic:
    """½ |values @ matrix − target|² + offset. Its cost does not depend on the amount of data."""

    matrix: Tensor
    target: Tensor
    offset: float = 0.0

    def plus(self, other: "Quadratic", weight: float) -> "Quadratic":
        """This loss plus `weight` times another, with no more columns than there are values."""
        rows = [torch.cat([q.matrix, q.target[None]]) * w**0.5 for q, w in ((self, 1), (other, weight))]
        triangle = torch.linalg.qr(torch.cat(rows, dim=1).T, mode="r").R.T
        return Quadratic(triangle[:-1].contiguous(), triangle[-1], self.offset + weight * other.offset)

    def value(self, values: Tensor) -> Tensor:
        return (values @ self.matrix - self.target).square().sum(-1) / 2 + self.offset

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        residual = values @ self.matrix - self.target
        return residual.square().sum(-1) / 2 + self.offset, residual @ self.matrix.T

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.matrix.split([direction.shape[-1] for direction in directions])
        blocks = [direction @ own for direction, own in zip(directions, rows, strict=True)]
        jacobian = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
        loss, gradient, matrix = normal_equations(values @ self.matrix - self.target, jacobian)
        return loss + self.offset, gradient, matrix


@dataclass(frozen=True)
class OfWeights:
    """A loss composed with the networks, by the chain rule."""

    loss: Loss
    unknowns: Unknowns

    def value(self, weights: Tensor) -> Tensor:
        return self.loss.value(self.unknowns.values(weights))

    def gradient(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        values, pullback = self.unknowns.pullback(weights)
        loss, gradient = self.loss.gradient(values)
        return loss, pullback(gradient)

    def normal(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.loss.normal(*self.unknowns.jacobian(weights))
