"""The interface of a data term, and the two ways to combine one: with a parametrisation, and with other terms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from upde.parameters.parametrisations import JointParametrisation


class Normal(NamedTuple):
    """A loss (batch,) with its normal equations: the gradient (batch, p) and the Gauss–Newton matrix (batch, p, p)."""

    loss: Tensor
    gradient: Tensor
    matrix: Tensor

    @classmethod
    def of(cls, residual: Tensor, jacobian: Tensor) -> "Normal":
        """½|r|², J r and J Jᵀ for residuals (batch, m) and Jacobians (batch, p, m)."""
        return cls(residual.square().sum(-1) / 2, (jacobian @ residual[..., None])[..., 0], jacobian @ jacobian.mT)

    @classmethod
    def zeros(cls, values: Tensor, directions: Sequence[Tensor]) -> "Normal":
        """To `accumulate` into."""
        batch, count = len(values), direction_count(directions)
        return cls(values.new_zeros(batch), values.new_zeros(batch, count), values.new_zeros(batch, count, count))

    @staticmethod
    def total(normals: Sequence["Normal"]) -> "Normal":
        """Their sum, in the place of the first."""
        for other in normals[1:]:
            normals[0].accumulate(other)
        return normals[0]

    def accumulate(self, other: "Normal", members: slice = slice(None), rows: Tensor | None = None) -> None:
        """Add in place the normal equations of some members of the batch, along some of the directions."""
        self.loss[members] += other.loss
        if rows is None:
            self.gradient[members] += other.gradient
            self.matrix[members] += other.matrix
        else:
            self.gradient[members, rows] += other.gradient
            self.matrix[members, rows[:, None], rows] += other.matrix


class DataTerm(ABC):
    """A sum of squares, or a negative log-likelihood, as a function of the layout's values (batch, n)."""

    @abstractmethod
    def value(self, values: Tensor) -> Tensor:
        """The loss (batch,), differentiably. It is NaN for a member that has none."""

    @abstractmethod
    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        """The normal equations along each unknown's `directions` (batch, p, n), one unknown after the other."""

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient by the values."""
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            loss = self.value(values)
            return loss.detach(), torch.autograd.grad(loss.sum(), values)[0]


@dataclass(frozen=True)
class Terms(DataTerm):
    """The sum of several data terms."""

    terms: Sequence[DataTerm]

    def value(self, values: Tensor) -> Tensor:
        return torch.stack([term.value(values) for term in self.terms]).sum(0)

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        return Normal.total([term.normal(values, directions) for term in self.terms])


class Loss(Protocol):
    """What an optimiser minimises: a function of its own coordinates (batch, p)."""

    def value(self, coordinates: Tensor, /) -> Tensor:
        """The loss (batch,)."""

    def gradient(self, coordinates: Tensor, /) -> tuple[Tensor, Tensor]:
        """The loss and its gradient."""

    def normal(self, coordinates: Tensor, /) -> Normal:
        """The loss and its normal equations."""


@dataclass(frozen=True)
class Composed:
    """A data term as a `Loss`, by the chain rule."""

    term: DataTerm
    parametrisation: JointParametrisation

    def value(self, coordinates: Tensor) -> Tensor:
        return self.term.value(self.parametrisation.values(coordinates))

    def gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        values, pullback = self.parametrisation.pullback(coordinates)
        loss, gradient = self.term.gradient(values)
        return loss, pullback(gradient)

    def normal(self, coordinates: Tensor) -> Normal:
        return self.term.normal(*self.parametrisation.jacobian(coordinates))


@dataclass(frozen=True)
class Sum:
    """The sum of several losses of the same coordinates."""

    losses: Sequence[Loss]

    def value(self, coordinates: Tensor) -> Tensor:
        return torch.stack([loss.value(coordinates) for loss in self.losses]).sum(0)

    def gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        losses, gradients = zip(*(loss.gradient(coordinates) for loss in self.losses), strict=True)
        return torch.stack(losses).sum(0), torch.stack(gradients).sum(0)

    def normal(self, coordinates: Tensor) -> Normal:
        return Normal.total([loss.normal(coordinates) for loss in self.losses])


def direction_count(directions: Sequence[Tensor]) -> int:
    """How many directions some unknowns have together."""
    return sum(of_unknown.shape[1] for of_unknown in directions)
