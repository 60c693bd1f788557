"""Starts on a likelihood. Each warms up alone, and then trains through the solvers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from upde.errors import ConvergenceError
from upde.experiments.point import Point
from upde.experiments.problem import Problem, all_levels
from upde.inference.descent import settle_initial_states
from upde.inference.ensemble.chunks import Trained
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.ensemble.recorder import Recorder
from upde.inference.holding import at_known_strength
from upde.inference.multistart.optimizers import adam_then_lbfgs
from upde.inference.multistart.warm_up import warm_up
from upde.losses.term import Composed, DataTerm, Loss, Sum
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import Minima, Stall, begin
from upde.parameters.layout import Layout

LM_STALL, GRADIENT_STALL = Stall(1, atol=0.02), Stall(50, atol=0.02)
"""A start has converged once it gains a fiftieth of a nat: in one step that knows the curvature, or in 50 without."""

DAMPING = 1e-8
"""After the warm-up, a plain Gauss–Newton step is safe."""


@dataclass(frozen=True)
class LikelihoodTrainer:
    """The `problem` is that of the coefficients. Each start derives the prior of its weights from that one's."""

    layout: Layout
    problem: Problem
    together = False

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        weights = self.layout.draw(plan.seed, members.start)[None]
        try:
            return self.descend(weights, plan.optimizer, recorder, members.start)
        except (ConvergenceError, LinAlgError):
            levels = all_levels(self.problem.start(self.layout.by_weights.values(weights)))
            return Trained(begin(weights, weights.new_full((1,), torch.nan)), levels[None])

    def descend(self, weights: Tensor, optimizer: Optimizer, recorder: Recorder, start: int = 0) -> Trained:
        """From the weights (1, p) of one start.

        Half of the starts hold the profiles to the symmetry that they seem to have. Across those, half assume no
        background, and the others set it to the lowest smoothed intensity.
        """
        warm = warm_up(self.layout, self.problem, weights[0], symmetric=start % 2 == 0, at_floor=start % 4 in (1, 2))
        likelihood = warm.problem.likelihood(warm.latents)
        found = minimise(self.layout, likelihood, warm.penalty, warm.weights[None], optimizer, recorder)
        problem = replace(self.problem, experiments=warm.problem.experiments)
        point = settle_initial_states(Point.of_weights(problem, self.layout, found.x, warm.latents))
        return Trained(found, all_levels(point.latents)[None])


def minimise(
    layout: Layout, term: DataTerm, penalty: Loss, weights: Tensor, optimizer: Optimizer, recorder: Recorder
) -> Minima:
    """Minimise a data term and a penalty, from the weights of a warm-up.

    Levenberg–Marquardt uses the implicit rule forwards, and the paper's optimiser its backward pass.
    """
    free = Sum([Composed(term, layout.by_free_weights), penalty])
    loss = Sum([Composed(term, layout.by_weights), penalty])
    weights = at_known_strength(layout, free, loss, weights)

    def measure(record: Minima) -> tuple[Tensor, Tensor]:
        return record.x, record.loss

    if optimizer.name == "paper":
        return adam_then_lbfgs(loss, weights, optimizer, GRADIENT_STALL, recorder, measure, adam_stall=GRADIENT_STALL)
    watch = recorder.watch(measure)
    return levenberg_marquardt(
        loss.normal,
        weights,
        max_steps=optimizer.steps,
        stall=LM_STALL,
        damping=DAMPING,
        ceilings=layout.ceilings_to_keep,
        watch=watch,
    )
