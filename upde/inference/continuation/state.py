"""Where a path stands after one of its stages, and the form in which a checkpoint keeps that."""

from dataclasses import dataclass

from upde.experiments.base import Latent
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.inference.checkpoints import Stored, to_arrays, to_tensors


@dataclass(frozen=True)
class ContinuationState:
    """A `point`, whose problem has the prior, the noise and the time steps that the path has chosen so far.

    `early_misfit` is that of the first whole trajectories, under the noise that the snapshots show without a model,
    which is the same for all paths. Without time series it is 0.
    """

    point: Point
    early_misfit: float

    def stored(self) -> Stored:
        """Only what a fit changes. The rest is the same whenever the data and the model are."""
        problem = self.point.problem.exact()
        return to_arrays(
            {
                "white": self.point.white,
                "latents": self.point.latents,
                "choices": problem.prior.choices,
                "estimates": [experiment.estimates() for experiment in problem.experiments],
                "early_misfit": self.early_misfit,
            }
        )

    @classmethod
    def restore(cls, stored: Stored, problem: Problem) -> "ContinuationState":
        """The state in the `problem` from which the path began. It has exact experiments, and is unsolved."""
        stored = to_tensors(stored, problem.prior.factor.device)
        pairs = zip(problem.experiments, stored["estimates"], strict=True)
        experiments = tuple(experiment.with_estimates(estimates) for experiment, estimates in pairs)
        problem = Problem(problem.parametrisation, problem.prior.with_choices(stored["choices"]), experiments)
        latents = tuple(Latent(*latent) for latent in stored["latents"])
        return cls(Point.at(problem, stored["white"], latents), stored["early_misfit"])
