"""The posterior of the coefficients: a Laplace approximation at each mode, averaged over priors and over modes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.bayes.evidence import SCALES, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.priors import Choice, Prior
from upde.numerics.ceilings import Ceilings
from upde.parameters.layout import Layout

DRAWS_PER_PRIOR = 50
"""Each prior costs a factorisation. Among 2,000 draws, one that has the 2.5% of a band's tail is then drawn once."""

TRIALS = 3
"""So many of each prior's draws are screened. Under most priors, either all of them pass or none does."""

Screen = Callable[[Tensor, Tensor], Tensor]
"""From a mode's coefficients (k,) and draws (count, k) around them, tells which draws the exact likelihood allows."""


@dataclass(frozen=True)
class Mode:
    """A local maximum of the posterior, and what the data say around it. `prior` is the one that it was found under."""

    coefficients: Tensor
    information: Information
    prior: Prior
    evidence: float
    probabilities: Mapping[int, Tensor]

    @classmethod
    def at(cls, coefficients: Tensor, information: Information, prior: Prior) -> "Mode":
        """Under the prior that the evidence chooses among the candidates of `prior`."""
        weighed = weigh_priors(information, prior)
        return cls(coefficients, information, weighed.prior, weighed.evidence, weighed.probabilities)

    @property
    def gaussian(self) -> Gaussian:
        """The Laplace approximation under `prior` alone."""
        return Gaussian.of(self.information, self.prior.factor)

    def draw(self, count: int, generator: torch.Generator, ceilings: Ceilings, screen: Screen | None = None) -> Tensor:
        """Random coefficients that meet the ceilings, averaged over the priors by their probabilities.

        With a `screen`, each prior also counts by the share of its draws that pass it.
        """
        priors = self._random_priors(-(-count // DRAWS_PER_PRIOR) if self.probabilities else 1, generator)
        distinct = {prior.choices: prior for prior in priors}
        by_choices = {
            key: Gaussian.of(self.information, prior.factor).given(ceilings, self.coefficients)
            for key, prior in distinct.items()
        }
        posteriors = [by_choices[prior.choices] for prior in priors]
        if screen is not None and len(distinct) > 1:
            passed = screen(
                self.coefficients, torch.cat([posterior.draw(TRIALS, generator) for posterior in posteriors])
            )
            shares = passed.view(-1, TRIALS).double().mean(1).cpu()
            posteriors = [posteriors[pick] for pick in _stratified_picks(shares, len(posteriors), generator)]
        draws = [posterior.draw(-(-count // len(priors)), generator) for posterior in posteriors]
        return torch.stack(draws, dim=1).flatten(0, 1)[:count]

    def _random_priors(self, count: int, generator: torch.Generator) -> list[Prior]:
        priors = [self.prior] * count
        for place, probabilities in self.probabilities.items():
            picks = _stratified_picks(probabilities.flatten().cpu(), count, generator)
            choices = [Choice(pick // len(SCALES), SCALES[pick % len(SCALES)]) for pick in picks]
            priors = [prior.with_choice(place, choice) for prior, choice in zip(priors, choices, strict=True)]
        return priors


def _stratified_picks(probabilities: Tensor, count: int, generator: torch.Generator) -> list[int]:
    """One from each of so many equally probable stretches, in a random order. That misses no large group by chance."""
    stretches = torch.randperm(count, generator=generator, device="cpu")
    within = torch.rand(count, generator=generator, device="cpu", dtype=probabilities.dtype)
    ends = probabilities.cumsum(0)
    return torch.searchsorted(ends, (stretches + within) / count * ends[-1]).tolist()


@dataclass(frozen=True)
class Posterior:
    """The one source of bands and intervals. Its first mode holds the estimate.

    The modes leave every kernel's size free. The draws are conditioned on the strengths that the layout holds.
    """

    layout: Layout
    modes: Sequence[Mode]

    def tempered(self, weight: float) -> "Posterior":
        """As wide as if the data counted with this weight, but around the same modes."""
        modes = [
            replace(
                mode, information=mode.information.tempered(weight, mode.coefficients), evidence=weight * mode.evidence
            )
            for mode in self.modes
        ]
        return replace(self, modes=modes)

    def allot(self, count: int) -> list[tuple[Mode, int]]:
        """Share out about so many draws among the modes, by their evidence. A mode that gets none is left out."""
        evidence = torch.tensor([mode.evidence for mode in self.modes], dtype=torch.float64, device="cpu")
        shares = (evidence.softmax(0) * count).round().int().tolist()
        return [(mode, share) for mode, share in zip(self.modes, shares, strict=True) if share]

    def draw(
        self, count: int, generator: torch.Generator, screen: Screen | None = None
    ) -> Iterator[tuple[Mode, Tensor]]:
        """About so many joint draws of all unknowns' coefficients, mode by mode."""
        for mode, share in self.allot(count):
            yield mode, mode.draw(share, generator, self.layout.ceilings_of_coefficients, screen)
