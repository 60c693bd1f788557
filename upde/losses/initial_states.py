"""Solve for each series' initial state by itself, so that the cost grows linearly with the number of series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from upde.losses.term import Normal
from upde.measurement.channels import StateJacobians
from upde.numerics.schur import Elimination


def whiten(factors: Tensor, coefficients: Tensor) -> Tensor:
    """The white noise (..., series, count) that these lower triangular factors turn into the coefficients."""
    return torch.linalg.solve_triangular(factors, coefficients[..., None], upper=False)[..., 0]


@dataclass(frozen=True)
class InitialStateSystem:
    """The normal equations (batch, series, …) of some series' data, along the terms and then their own initial states.

    Those have the `coefficients` (series, count), whose prior is white noise times the lower triangular `factors`
    (series, count, count).
    """

    data: Normal
    coefficients: Tensor
    factors: Tensor

    @classmethod
    def of(cls, states: StateJacobians, coefficients: Tensor, factors: Tensor) -> "InitialStateSystem":
        """From the states (batch, series × times, …)."""
        loss, residual, jacobian = (part.unflatten(1, (len(factors), -1)) for part in states)
        normal = Normal.of(residual.flatten(2), jacobian.flatten(2, 3).mT)
        return cls(normal._replace(loss=loss.sum(-1)), coefficients, factors)

    @property
    def terms(self) -> int:
        """The number of directions that all series share."""
        return self.data.gradient.shape[-1] - self.factors.shape[-1]

    @cached_property
    def _white(self) -> Tensor:
        return whiten(self.factors, self.coefficients)

    @cached_property
    def _elimination(self) -> Elimination:
        """Of the initial states' steps, in the white coordinates of their priors."""
        terms = slice(self.terms)
        firsts = slice(self.terms, None)
        precision = self.factors.mT @ self.data.matrix[..., firsts, firsts] @ self.factors
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-13).add_(1)  # Rounding must not make it indefinite.
        gradient = (self.data.gradient[..., None, firsts] @ self.factors)[..., 0, :] + self._white
        mixed = self.factors.mT @ self.data.matrix[..., firsts, terms]
        return Elimination.of(torch.linalg.cholesky_ex(precision).L, gradient, mixed)

    @property
    def predicted_gain(self) -> Tensor:
        """The nats (batch, series) that better initial states would gain."""
        return self._elimination.gain

    @cached_property
    def normal(self) -> Normal:
        """Each series' normal equations along the terms alone, with its initial state at its best."""
        loss, gradient, matrix = self.data
        reduction = self._elimination.reduction()
        return Normal(
            loss + self._white.square().sum(-1) / 2 - reduction.loss,
            gradient[..., : self.terms] - reduction.gradient,
            matrix[..., : self.terms, : self.terms] - reduction.matrix,
        )

    def total(self, series: np.ndarray | slice = slice(None)) -> Normal:
        """The sum of some series' `normal` equations."""
        return Normal(*(part[:, series].sum(1) for part in self.normal))

    @property
    def response(self) -> Tensor:
        """How the best coefficients change along the terms' directions, (batch, series, count, terms)."""
        return self.factors @ self._elimination.response()

    def step(self, changes: Tensor) -> Tensor:
        """The steps (k, series, count) to the best coefficients after each of k changes of the terms."""
        return (self.factors @ self._elimination.best_inner(changes.T)[0]).permute(2, 0, 1)

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        """Random departures (count, series, coefficients) from the best ones, as far as the data allow them."""
        noise = torch.randn(*self.factors.shape[:2], count, generator=generator, device="cpu", dtype=self.factors.dtype)
        return self.departures(noise.to(self.factors.device))

    def departures(self, noise: Tensor) -> Tensor:
        """The same from standard normal noise (series, coefficients, count)."""
        return (self.factors @ self._elimination.unwhiten(noise)[0]).permute(2, 0, 1)

    @property
    def occam(self) -> float:
        """The logarithm of the factor by which the data shrink the priors' volume."""
        return float(self._elimination.lower.diagonal(dim1=-2, dim2=-1).log().sum())

    @property
    def freedom(self) -> float:
        """The effective number of coefficients that the data determine."""
        identity = torch.diag(torch.ones_like(self.coefficients[0]))
        return self.coefficients.numel() - float(self._elimination.unwhiten(identity).square().sum())
