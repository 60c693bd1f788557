"""Losses as functions of the values, and the same losses as an optimiser sees them, as functions of the weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from upde.parameters.layout import Unknowns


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
class Outside:
    """The residual `weight` × (what the orthonormal rows of `basis` leave of one part's values)."""

    part: int
    basis: Tensor
    weight: float

    def __call__(self, shares: Sequence[Tensor]) -> Tensor:
        own = shares[self.part]
        return self.weight * (own - own @ self.basis.T @ self.basis)


@dataclass(frozen=True)
class Quadratic:
    """½ |values @ matrix − target|² + offset + ½ |outside|². Its cost does not depend on the amount of data.

    `counts` are the sizes of the parts' values, which `outside` refers to.
    """

    matrix: Tensor
    target: Tensor
    offset: float = 0.0
    outside: tuple[Outside, ...] = ()
    counts: tuple[int, ...] = ()

    def plus(self, other: "Quadratic", weight: float) -> "Quadratic":
        """This loss plus `weight` times another, with no more columns than there are values."""
        rows = [torch.cat([q.matrix, q.target[None]]) * w**0.5 for q, w in ((self, 1), (other, weight))]
        triangle = torch.linalg.qr(torch.cat(rows, dim=1).T, mode="r").R.T
        outside = self.outside + tuple(replace(own, weight=own.weight * weight**0.5) for own in other.outside)
        offset = self.offset + weight * other.offset
        return Quadratic(triangle[:-1].contiguous(), triangle[-1], offset, outside, other.counts or self.counts)

    def value(self, values: Tensor) -> Tensor:
        residuals = [values @ self.matrix - self.target, *(own(values.split(self.counts, 1)) for own in self.outside)]
        return torch.cat(residuals, dim=1).square().sum(-1) / 2 + self.offset

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        residual = values @ self.matrix - self.target
        loss, gradient = residual.square().sum(-1) / 2 + self.offset, residual @ self.matrix.T
        for own in self.outside:
            rest = own(values.split(self.counts, 1))
            loss += rest.square().sum(-1) / 2
            gradient.split(self.counts, 1)[own.part].add_(own.weight * rest)
        return loss, gradient

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.matrix.split([direction.shape[-1] for direction in directions])
        blocks = [direction @ own for direction, own in zip(directions, rows, strict=True)]
        jacobian = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
        loss, gradient, matrix = normal_equations(values @ self.matrix - self.target, jacobian)
        for own in self.outside:
            first = sum(direction.shape[1] for direction in directions[: own.part])
            span = slice(first, first + directions[own.part].shape[1])
            pieces = normal_equations(own(values.split(self.counts, 1)), own(directions))
            loss += pieces[0]
            gradient[:, span] += pieces[1]
            matrix[:, span, span] += pieces[2]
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
