"""A linear Gaussian model: a quadratic log-likelihood under a Gaussian prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.losses.term import Normal
from upde.numerics.ceilings import Ceiling, Ceilings, correction


@dataclass(frozen=True)
class Information:
    """What the data say about coordinates c: −log likelihood ≈ constant − vector·c + ½ cᵀ matrix c."""

    matrix: Tensor
    vector: Tensor
    constant: float

    @classmethod
    def at(cls, c: Tensor, normal: Normal) -> "Information":
        """From the normal equations of a batch of one, at c."""
        loss, gradient, matrix = (part[0] for part in normal)
        matrix = (matrix + matrix.T) / 2
        return cls(matrix, matrix @ c - gradient, float(loss - gradient @ c + c @ matrix @ c / 2))

    @classmethod
    def total(cls, parts: Sequence["Information"]) -> "Information":
        """What independent data say together."""
        matrix, vector = torch.stack([part.matrix for part in parts]), torch.stack([part.vector for part in parts])
        return cls(matrix.sum(0), vector.sum(0), sum(part.constant for part in parts))

    def tempered(self, weight: float, c: Tensor) -> "Information":
        """With the curvature times this weight, and the same loss and slope at c. So a mode at c stays in place."""
        lost = (1 - weight) * self.matrix @ c
        return Information(weight * self.matrix, self.vector - lost, self.constant - float(lost @ c) / 2)

    def loss(self, c: Tensor) -> float:
        """−log likelihood at c, by this approximation."""
        return float(self.losses(c[None]))

    def losses(self, c: Tensor) -> Tensor:
        """The same for a batch."""
        return self.constant + ((c @ self.matrix / 2 - self.vector) * c).sum(-1)


def cholesky_plus_identity(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor of I + matrix, for a positive semidefinite matrix.

    Where rounding has made the sum indefinite, it gets a small ridge. Raises `LinAlgError` if that does not help.
    """
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    for ridge in (0, 1e-14, 1e-11, 1e-8):
        lower, info = torch.linalg.cholesky_ex(matrix + identity * (1 + (ridge and ridge * matrix.abs().max())))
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
        lower = cholesky_plus_identity(factor.T @ information.matrix @ factor)
        white = torch.cholesky_solve((information.vector @ factor)[:, None], lower)[:, 0]
        return cls(information, factor, lower, white)

    @property
    def mean(self) -> Tensor:
        """The most probable c."""
        return self.factor @ self.white

    @property
    def spread(self) -> Tensor:
        """The covariance of c is this times its transpose."""
        return torch.linalg.solve_triangular(self.lower.T, self.factor, upper=True, left=False)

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

    def given(self, ceilings: Ceilings, near: Tensor) -> "Conditional":
        """The same posterior under these constraints, of which there may be none. They are linearised at c = `near`."""
        white = [
            Ceiling(heights + (self.mean - near) @ slopes, self.factor.T @ slopes)
            for heights, slopes in ceilings(near[None])
        ]
        no_step = torch.zeros_like(self.white)[None]
        step = correction(white, no_step, self.lower[None]) if white else no_step
        return Conditional(self, step[0] @ self.lower)


@dataclass(frozen=True)
class Conditional:
    """A Gaussian under constraints, which are taken as one plane through the most probable point that meets them.

    In coordinates where the Gaussian is standard normal, that point is `shift`, and the plane is normal to it.
    """

    gaussian: Gaussian
    shift: Tensor

    @property
    def mode(self) -> Tensor:
        """The most probable c."""
        return self._coordinates(self.shift[:, None])[0]

    @property
    def factor(self) -> Tensor:
        """The covariance of c is this times its transpose."""
        normal = torch.nn.functional.normalize(self.shift, dim=0)
        free = self.gaussian.spread
        return free - torch.outer(free @ normal, normal)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Random coordinates (count, k)."""
        noise = torch.randn(len(self.shift), count, generator=generator, device="cpu", dtype=self.shift.dtype)
        noise = noise.to(self.shift.device)
        normal = torch.nn.functional.normalize(self.shift, dim=0)[:, None]
        return self._coordinates(self.shift[:, None] + noise - normal * (normal.T @ noise))

    def _coordinates(self, standard: Tensor) -> Tensor:
        spread = torch.linalg.solve_triangular(self.gaussian.lower.T, standard, upper=True)
        return self.gaussian.mean + (self.gaussian.factor @ spread).T


def nearest_white(factor: Tensor, coordinates: Tensor) -> Tensor:
    """The least white noise that gives these coordinates under a prior's `factor`: to 1e-6, as far as any does."""
    precision = torch.diag(torch.full_like(coordinates, 1e12))
    return Gaussian.of(Information(precision, precision @ coordinates, 0.0), factor).white
