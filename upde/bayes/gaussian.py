"""The Gaussian posterior of the coefficients, and the choice of prior by the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.bayes.smoothness import SCALES, Family, evidence_by_scale

TEMPER = {False: 2.5, True: 0.7}
"""The power of the priors' probabilities in a band, for one function and for several.

Alone, the many rough priors that the data merely fail to exclude make bands far wider than the errors. Several
functions are tuned in turn, each given the others' best prior, which makes their probabilities too sure.
"""


@dataclass(frozen=True)
class Information:
    """What the data say: −log likelihood ≈ constant − vector·c + ½ cᵀ matrix c."""

    matrix: Tensor
    vector: Tensor
    constant: float

    @classmethod
    def at(cls, c: Tensor, loss: Tensor, gradient: Tensor, matrix: Tensor) -> "Information":
        """From the loss, its gradient and its curvature at the coefficients c."""
        matrix = (matrix + matrix.T) / 2
        return cls(matrix, matrix @ c - gradient, float(loss - gradient @ c + c @ matrix @ c / 2))


@dataclass(frozen=True)
class Prior:
    """One shape and one scale from each part's family."""

    families: Sequence[Family]
    choices: tuple[tuple[int, float], ...]

    @property
    def factors(self) -> list[Tensor]:
        """Each part's factor."""
        return [
            family.factors[shape] * scale for family, (shape, scale) in zip(self.families, self.choices, strict=True)
        ]

    @property
    def factor(self) -> Tensor:
        """F, with coefficients = F @ white noise."""
        return torch.block_diag(*self.factors)

    def smoother(self, factor: float) -> "Prior":
        """The same, with the spectrum of each plain shape ending `factor` times sooner."""
        choices = []
        for family, (shape, scale) in zip(self.families, self.choices, strict=True):
            (decay, knee), plain = family.traits[shape].tolist(), family.reach[shape] == 1
            choices.append((family.nearest(decay, knee / factor) if plain else shape, scale))
        return replace(self, choices=tuple(choices))

    def choosing(self, part: int, shape: int, scale: float) -> "Prior":
        """The same with another choice for one part."""
        return replace(self, choices=(*self.choices[:part], (shape, scale), *self.choices[part + 1 :]))


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of I + matrix. Rounding can make a large semidefinite matrix indefinite, so it gets a ridge."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    for ridge in (0, 1e-14, 1e-11, 1e-8):
        lower, info = torch.linalg.cholesky_ex(matrix + identity * (1 + ridge * matrix.abs().max()))
        if not info.any():
            return lower
    raise torch.linalg.LinAlgError("The posterior's precision is not positive definite.")


@dataclass(frozen=True)
class Posterior:
    """Coefficients = factor @ (white + lower⁻ᵀ noise). `evidence` is log p(data | prior)."""

    factor: Tensor
    lower: Tensor
    white: Tensor
    evidence: float

    @classmethod
    def of(cls, information: Information, prior: Prior) -> "Posterior":
        factor = prior.factor
        lower, vector = cholesky(factor.T @ information.matrix @ factor), information.vector @ factor
        white = torch.cholesky_solve(vector[:, None], lower)[:, 0]
        return cls(
            factor, lower, white, float(vector @ white / 2 - lower.diagonal().log().sum()) - information.constant
        )

    @property
    def mean(self) -> Tensor:
        return self.factor @ self.white

    @property
    def used(self) -> float:
        """The degrees of freedom that the data determine."""
        return len(self.white) - float(torch.cholesky_inverse(self.lower).trace())

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Random coefficients (count, k)."""
        noise = torch.randn(len(self.white), count, generator=generator, device="cpu", dtype=self.white.dtype).to(
            self.white.device
        )
        return self.mean + (self.factor @ torch.linalg.solve_triangular(self.lower.T, noise, upper=True)).T


def marginal(information: Information, prior: Prior, part: int) -> tuple[Tensor, Tensor]:
    """The information's matrix and vector for one part, with the others integrated out under their priors."""
    factors = prior.factors
    first = sum(len(factor) for factor in factors[:part])
    own = slice(first, first + len(factors[part]))
    matrix, vector = information.matrix[own, own], information.vector[own]
    if len(factors) == 1:
        return matrix, vector
    factors[part] = factors[part][:, :0]
    others = torch.block_diag(*factors)
    lower = cholesky(others.T @ information.matrix @ others)
    coupling = torch.linalg.solve_triangular(lower, others.T @ information.matrix[:, own], upper=False)
    pull = torch.linalg.solve_triangular(lower, (information.vector @ others)[:, None], upper=False)[:, 0]
    return matrix - coupling.T @ coupling, vector - pull @ coupling


@dataclass(frozen=True)
class Tuned:
    """The chosen prior, the evidence summed over all priors, and for each tuned part their probabilities."""

    information: Information
    prior: Prior
    evidence: float
    weights: dict[int, Tensor]

    def draw(self, count: int, generator: torch.Generator, priors: int = 40) -> Tensor:
        """Random coefficients, averaged over the priors by their probabilities."""
        power = TEMPER[len(self.weights) > 1]
        picks = {
            part: torch.multinomial(
                weights.flatten().cpu() ** power, priors, replacement=True, generator=generator
            ).tolist()
            for part, weights in self.weights.items()
        }
        draws = []
        for i in range(priors):
            prior = self.prior
            for part, picked in picks.items():
                prior = prior.choosing(part, picked[i] // len(SCALES), SCALES[picked[i] % len(SCALES)])
            draws.append(Posterior.of(self.information, prior).draw(-(-count // priors), generator))
        return torch.stack(draws, dim=1).flatten(0, 1)[:count]


def tune(information: Information, prior: Prior) -> Tuned:
    """Choose each part's prior in turn: first between plain and ranged by their summed evidence, then the best one."""
    weights, excess = {}, {}
    for part, family in enumerate(prior.families):
        if not family.tunable:
            continue
        matrix, vector = marginal(information, prior, part)
        scores = evidence_by_scale(family.factors.mT @ matrix @ family.factors, vector @ family.factors)
        scores = scores + family.log_prior[:, None]
        weights[part] = scores.flatten().softmax(0).view_as(scores)
        plain = family.reach == 1
        wanted = plain if weights[part][plain].sum() >= 0.5 else ~plain
        shape, scale = divmod(int(torch.where(wanted[:, None], scores, -torch.inf).argmax()), len(SCALES))
        prior = prior.choosing(part, shape, SCALES[scale])
        # What the sum over priors adds to the chosen one's bare evidence.
        bare = evidence_by_scale(matrix.new_zeros(1, 1), vector.new_zeros(1))[scale] + family.log_prior[shape]
        excess[part] = float(scores.logsumexp((0, 1)) - scores[shape, scale] + bare)
    return Tuned(information, prior, Posterior.of(information, prior).evidence + sum(excess.values()), weights)
