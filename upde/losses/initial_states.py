"""Solve for each series' initial state by itself, so that the cost grows linearly with the number of series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from upde.losses.term import Normal
from upde.measurement.channels import StateJacobians
from upde.numerics.schur import Elimination


@dataclass(frozen=True)
class InitialStateSystem:
    """The normal equations (batch, series, …) of some series' data, along the terms and then their own initial states.

    Those have the `coefficients` (series, count), under independent Gaussian priors of these `widths`.
    """

    data: Normal
    coefficients: Tensor
    widths: Tensor

    @classmethod
    def of(cls, states: StateJacobians, coefficients: Tensor, widths: Tensor) -> "InitialStateSystem":
        """From the states (batch, series × times, …)."""
        loss, residual, jacobian = (part.unflatten(1, (len(widths), -1)) for part in states)
        normal = Normal.of(residual.flatten(2), jacobian.flatten(2, 3).mT)
        return cls(normal._replace(loss=loss.sum(-1)), coefficients, widths)

    @property
    def terms(self) -> int:
        """The number of directions that all series share."""
        return self.data.gradient.shape[-1] - self.widths.shape[-1]

    @cached_property
    def _elimination(self) -> Elimination:
        """Of the initial states' steps, in units of their priors' widths."""
        terms = slice(self.terms)
        firsts = slice(self.terms, None)
        precision = self.data.matrix[..., firsts, firsts] * self.widths[:, None] * self.widths[..., None]
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-13).add_(1)  # Rounding must not make it indefinite.
        gradient = self.data.gradient[..., firsts] * self.widths + self.coefficients / self.widths
        mixed = self.data.matrix[..., firsts, terms] * self.widths[..., None]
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
            loss + (self.coefficients / self.widths).square().sum(-1) / 2 - reduction.loss,
            gradient[..., : self.terms] - reduction.gradient,
            matrix[..., : self.terms, : self.terms] - reduction.matrix,
        )

    def total(self, series: np.ndarray | slice = slice(None)) -> Normal:
        """The sum of some series' `normal` equations."""
        return Normal(*(part[:, series].sum(1) for part in self.normal))

    @property
    def response(self) -> Tensor:
        """How the best coefficients change along the terms' directions, (batch, series, count, terms)."""
        return self._elimination.response() * self.widths[..., None]

    def step(self, changes: Tensor) -> Tensor:
        """The steps (k, series, count) to the best coefficients after each of k changes of the terms."""
        return self._elimination.best_inner(changes.T)[0].permute(2, 0, 1) * self.widths

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        """Random departures (count, series, coefficients) from the best ones, as far as the data allow them."""
        noise = torch.randn(*self.widths.shape, count, generator=generator, device="cpu", dtype=self.widths.dtype)
        return self.departures(noise.to(self.widths.device))

    def departures(self, noise: Tensor) -> Tensor:
        """The same from standard normal noise (series, coefficients, count)."""
        return self._elimination.unwhiten(noise)[0].permute(2, 0, 1) * self.widths

    @property
    def occam(self) -> float:
        """The logarithm of the factor by which the data shrink the priors' volume."""
        return float(self._elimination.lower.diagonal(dim1=-2, dim2=-1).log().sum())

    @property
    def freedom(self) -> float:
        """The effective number of coefficients that the data determine."""
        identity = torch.diag(torch.ones_like(self.widths[0]))
        return self.widths.numel() - float(self._elimination.unwhiten(identity).square().sum())
