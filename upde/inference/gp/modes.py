"""One mode of the posterior: the descent to it on exact states, its score, and its stored form."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from upde.bayes.evidence import evidence_under, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.bayes.priors import Prior
from upde.errors import ConvergenceError
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.experiments.steady import SteadyProfiles
from upde.inference import settings
from upde.inference.checkpoints import Stored, to_arrays, to_tensors
from upde.inference.continuation.state import ContinuationState
from upde.inference.descent import descend


class PredictedGain(NamedTuple):
    """The `posterior` and the `score` that a mode would have under its preferred prior, if the problem were linear."""

    posterior: Gaussian
    score: float


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """A `mode`, the `state` of the path that ends at it, and the `preferred` prior, which has the most evidence there.

    It is `sound` if its exact states stayed as near the data as the relaxed ones were.
    """

    mode: Mode
    state: ContinuationState
    preferred: Prior
    sound: bool

    @classmethod
    def near(cls, state: ContinuationState) -> "LocalOptimum":
        """Descend on exact states. The prior stays, but all priors are weighed again at the end."""
        point = state.point.solve()
        if math.isinf(point.loss):
            raise ConvergenceError("The relaxed fit has no steady states.")
        point = descend(point, settings.EXACT_STEPS)
        information, prior = point.information, point.problem.prior
        weighed = weigh_priors(information, prior)
        from_a_better_prior = max(evidence_under(information, weighed.prior) - evidence_under(information, prior), 0)
        evidence = point.log_evidence(weighed, point.loss - point.laplace.least_loss + from_a_better_prior)
        mode = Mode(point.coordinates, information, prior, evidence, weighed.probabilities)
        sound = _steady_misfit(point) <= settings.SOUND_FACTOR * _steady_misfit(state.point) + settings.SOUND_MARGIN
        return cls(mode, replace(state, point=point), weighed.prior, sound)

    @cached_property
    def score(self) -> float:
        """The evidence, less a charge for each degree of freedom. Higher is better."""
        return self.mode.evidence - settings.PARSIMONY * self.mode.gaussian.freedom

    @cached_property
    def under_preferred(self) -> PredictedGain:
        """What a change to its preferred prior would bring."""
        information = self.mode.information
        posterior = Gaussian.of(information, self.preferred.factor)
        gain = evidence_under(information, self.preferred) - evidence_under(information, self.mode.prior)
        return PredictedGain(posterior, self.mode.evidence + gain - settings.PARSIMONY * posterior.freedom)

    def contains(self, coefficients: Tensor) -> bool:
        """Whether the data cannot tell these coefficients from the mode's own."""
        gap = coefficients - self.mode.coefficients
        size = self.mode.coefficients.norm()
        return bool(gap @ self.mode.information.matrix @ gap < 1 and gap.norm() < settings.SAME_MODE * size + 1e-9)

    def stored(self) -> Stored:
        """For a checkpoint."""
        return to_arrays(
            {
                "state": self.state.stored(),
                "information": vars(self.mode.information),
                "evidence": self.mode.evidence,
                "probabilities": list(self.mode.probabilities.items()),
                "preferred": self.preferred.choices,
                "sound": self.sound,
            }
        )

    @classmethod
    def restore(cls, stored: Stored, problem: Problem) -> "LocalOptimum":
        """The inverse of `stored`, in the problem from which the search began."""
        state = ContinuationState.restore(stored["state"], problem)
        point = state.point
        information, probabilities = to_tensors((stored["information"], stored["probabilities"]), point.white.device)
        mode = Mode(
            point.coordinates, Information(**information), point.problem.prior, stored["evidence"], dict(probabilities)
        )
        return cls(mode, state, problem.prior.with_choices(stored["preferred"]), stored["sound"])


def _steady_misfit(point: Point) -> float:
    return sum(float(steady.misfit(point.values, latent.levels)) for steady, latent in point.select(SteadyProfiles))
