"""The posterior as Laplace's approximation times a weight, in coordinates in which that approximation is white noise.

A chain's state has two parts. Its *picks* say which prior each unknown has, among those on offer. Its *noise* is a
vector that gives the coefficients under that prior, and then the initial states of any series.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from upde.bayes.evidence import SCALES, chosen_shortfalls, scale_log_prior, weigh_priors
from upde.bayes.gaussian import Gaussian
from upde.bayes.priors import Choice, Prior
from upde.experiments.point import Point
from upde.numerics.ceilings import Ceilings, no_ceilings

Picks = tuple[int, ...]
"""For each unknown with a choice of priors, a place among all its pairs of a candidate and a scale."""

KEPT_NUMBERS = 20_000_000
"""The approximations under so many priors are kept that they take 160 MB."""

FLATTENING = 0.8
"""Priors are proposed by this power of their probabilities, since a proposal needs heavier tails than its target."""


class Approximation(NamedTuple):
    """Under one prior, the coefficients are `mean` + `root` @ noise. That prior has a `log_probability`.

    The root is symmetric. So the same noise gives nearly the same fit to the data under any prior.
    """

    mean: Tensor
    root: Tensor
    log_probability: float


class Target:
    """The posterior of a problem, around a solved `point` near its mode.

    `ceilings` are the constraints that hold a kernel at a known κ. They are linearised at the point, and enter the
    priors' probabilities only as they do in the fit. So beside them, the target is itself approximate.
    """

    def __init__(self, point: Point, ceilings: Ceilings = no_ceilings) -> None:
        self.point, self._ceilings = point, ceilings
        self._information = point.information
        probabilities = weigh_priors(self._information, point.problem.prior).probabilities
        self._places = list(probabilities)
        self._proposals = [chances.flatten().cpu() ** FLATTENING for chances in probabilities.values()]
        self._sizes = [len(point.coordinates), *(linear.latent_count for linear in point.linearizations)]
        self.under = lru_cache(KEPT_NUMBERS // self._sizes[0] ** 2 + 1)(self._approximation)

    @property
    def size(self) -> int:
        """That of the noise."""
        return sum(self._sizes)

    def random_picks(self, generator: torch.Generator) -> Picks:
        """From the proposals."""
        return tuple(int(torch.multinomial(chances, 1, generator=generator)) for chances in self._proposals)

    def other_picks(self, picks: Picks, generator: torch.Generator) -> tuple[Picks, float]:
        """With one unknown's drawn anew, and the logarithm of Metropolis and Hastings' ratio apart from the weights."""
        which = int(torch.randint(len(picks), (), generator=generator, device="cpu"))
        chances = self._proposals[which]
        pick = int(torch.multinomial(chances, 1, generator=generator))
        other = (*picks[:which], pick, *picks[which + 1 :])
        of_proposal = float((chances[picks[which]] / chances[pick]).log())
        return other, self.under(other).log_probability - self.under(picks).log_probability + of_proposal

    def _prior(self, picks: Picks) -> tuple[Prior, float]:
        """With its log probability before any data, less z²/2 where it makes a known κ z deviations too far."""
        prior, log_prior = self.point.problem.prior, 0.0
        for place, pick in zip(self._places, picks, strict=True):
            offered, (candidate, scale) = prior.candidates[place], divmod(pick, len(SCALES))
            prior = prior.with_choice(place, Choice(candidate, SCALES[scale]))
            of_scales = scale_log_prior(offered.log_prior, offered.scale_prior)
            log_prior += float(offered.log_prior[candidate] + of_scales[scale])
        for place in (place for place, offered in enumerate(prior.candidates) if offered.ceilings):
            log_prior -= float(chosen_shortfalls(self._information, prior, place).square().sum()) / 2
        return prior, log_prior

    def _approximation(self, picks: Picks) -> Approximation:
        prior, log_prior = self._prior(picks)
        gaussian = Gaussian.of(self._information, prior.factor)
        conditional = gaussian.given(self._ceilings, self.point.coordinates)
        axes, spreads, _ = torch.linalg.svd(conditional.factor, full_matrices=False)
        return Approximation(conditional.mode, axes * spreads @ axes.T, log_prior + gaussian.evidence)

    def coefficients(self, picks: Sequence[Picks], noise: Tensor) -> Tensor:
        """Those (chains, k) of some chains' states."""
        pairs = zip(map(self.under, picks), noise[:, : self._sizes[0]], strict=True)
        return torch.stack([gaussian.mean + gaussian.root @ own for gaussian, own in pairs])

    def log_weights(self, picks: Sequence[Picks], noise: Tensor) -> Tensor:
        """The logarithms (chains,) of the posterior over its approximation. Without a solution, that is −∞.

        The initial states are affine in the noise, with a constant Jacobian. The exact loss holds their prior. In the
        approximate one they are at their best, and the noise's square is what departing from that adds.
        """
        point, coefficients = self.point, self.coefficients(picks, noise)
        of_latents = noise.split(self._sizes, dim=1)[1:]
        pairs = zip(point.linearizations, of_latents, strict=True)
        latents = tuple(linear.latents_near(coefficients - point.coordinates, own) for linear, own in pairs)
        exact = point.problem.likelihood(latents).value(point.problem.parametrisation.values(coefficients))
        approximate = self._information.losses(coefficients) + noise[:, self._sizes[0] :].square().sum(-1) / 2
        return (approximate - exact).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
