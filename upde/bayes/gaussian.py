"""A linear Gaussian model: a quadratic log-likelihood under a Gaussian prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.losses.term import Normal


@dataclass(frozen=True)
class Information:
    """What the data say about coordinates c: −log likelihood ≈ constant − vector·c + ½ cᵀ matrix c."""

    matrix: Tensor
    vector: Tensor
    constant: float

    @classmethod
    def at(cls, c: Tensor, normal: Normal) -> "Information":
        """From the normal equations of a batch of one, at c."""
        loss, gradient, matrix = (own[0] for own in normal)
        matrix = (matrix + matrix.T) / 2
        return cls(matrix, matrix @ c - gradient, float(loss - gradient @ c + c @ matrix @ c / 2))

    @classmethod
    def total(cls, parts: Sequence["Information"]) -> "Information":
        """What independent data say together."""
        matrix, vector = torch.stack([own.matrix for own in parts]), torch.stack([own.vector for own in parts])
        return cls(matrix.sum(0), vector.sum(0), sum(own.constant for own in parts))

    def loss(self, c: Tensor) -> float:
        """−log likelihood at c, by this approximation."""
        return self.constant + float(c @ self.matrix @ c / 2 - self.vector @ c)


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of I + matrix. Rounding can make a large semidefinite matrix indefinite, so it gets a ridge."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    for ridge in (0, 1e-14, 1e-11, 1e-8):
        lower, info = torch.linalg.cholesky_ex(matrix + identity * (1 + ridge * matrix.abs().max()))
        if not info.any():
            return lower
    raise torch.linalg.LinAlgError("The posterior's precision is not positive definite.")


@dataclass(frozen=True)
class Gaussian:
    """The posterior under the prior c = factor @ (white noise). In those white coordinates, its mean is `white` and
    its precision `lower` @ `lower`ᵀ.
    """

    information: Information
    factor: Tensor
    lower: Tensor
    white: Tensor

    @classmethod
    def of(cls, information: Information, factor: Tensor) -> "Gaussian":
        lower = cholesky(factor.T @ information.matrix @ factor)
        white = torch.cholesky_solve((information.vector @ factor)[:, None], lower)[:, 0]
        return cls(information, factor, lower, white)

    @property
    def mean(self) -> Tensor:
        """The most probable c."""
        return self.factor @ self.white

    @property
    def least_loss(self) -> float:
        """−log likelihood − log prior there, without the prior's normaliser."""
        return self.information.constant - float(self.information.vector @ self.mean) / 2

    @property
    def evidence(self) -> float:
        """log p(data | prior): the best fit, less Occam's penalty."""
        return -self.least_loss - self.occam

    @property
    def occam(self) -> float:
        """The logarithm of the factor by which the data shrink the prior's volume."""
        return float(self.lower.diagonal().log().sum())

    @property
    def freedom(self) -> float:
        """The effective number of parameters: those that the data determine, and not the prior."""
        return len(self.white) - float(torch.cholesky_inverse(self.lower).trace())

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Random coordinates (count, k)."""
        noise = torch.randn(len(self.white), count, generator=generator, device="cpu", dtype=self.white.dtype)
        spread = torch.linalg.solve_triangular(self.lower.T, noise.to(self.white.device), upper=True)
        return self.mean + (self.factor @ spread).T
