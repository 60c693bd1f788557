"""Multistart on the likelihood. Each start warms up alone, and then trains through the steady-state solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from upde.bayes.gaussian import Information
from upde.bayes.initial_states import with_best_priors
from upde.bayes.posterior import Mode, Posterior
from upde.bayes.priors import Prior
from upde.bayes.smoothness import default_prior
from upde.errors import ConvergenceError
from upde.inference.ensemble.chunks import Chunk, Trained, joined
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.ensemble.recorder import Recorder
from upde.inference.holding import at_known_strength
from upde.inference.method import Method, Solution
from upde.inference.multistart.optimizers import adam_then_lbfgs
from upde.inference.multistart.rivals import distinct_answers
from upde.inference.multistart.warm_up import warm_up
from upde.inference.smoothing import Smoothed
from upde.losses.likelihood import Likelihood
from upde.losses.misfit import allowing_for_misfit
from upde.losses.series import settled, starts_alone, tempered
from upde.losses.term import Composed, DataTerm, Loss, Sum
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import Minima, Stall, begin
from upde.parameters.layout import Layout

LM_STALL, GRADIENT_STALL = Stall(1, atol=0.02), Stall(50, atol=0.02)
"""A start has converged once it gains a fiftieth of a nat: in one step that knows the curvature, or in 50 without."""

DAMPING = 1e-8
"""After the warm-up, a plain Gauss–Newton step is safe."""


class LikelihoodMultistart(Method):
    name = "multistart"

    def default_members(self, optimizer: Optimizer) -> int:
        return 4 if self.layout.costly else 16

    def trainer(self) -> "LikelihoodTrainer":
        return LikelihoodTrainer(self.layout, self.objective.smoothed, default_prior(self.layout))

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        loss, weights, anchors = (joined(chunks, field) for field in ("loss", "weights", "anchors"))
        best, prior = int(np.nanargmin(loss)), default_prior(self.layout)
        likelihood = self._likelihood(weights[best], anchors[best])
        freedom = mode_at(self.layout, likelihood, weights[best], prior).gaussian.freedom
        values, directions = _expansion_point(self.layout, weights[best])
        noisy = likelihood.with_fitted_noise(values, freedom, known=self.objective.data.known_noise)
        noisy = allowing_for_misfit(tempered(noisy, values, directions), values)
        tied_loss = float(loss[best] + chdtri(max(freedom, 1), 0.05) / 2 / noisy.weight)  # The 95% likelihood region.
        answers = distinct_answers(self.layout, weights, loss, tied_loss)
        likelihoods = [likelihood if i == best else self._likelihood(weights[i], anchors[i]) for i in answers]
        likelihoods = [replace(likelihood, channels=noisy.channels, weight=noisy.weight) for likelihood in likelihoods]
        modes = [
            mode_at(self.layout, likelihood, weights[i], prior)
            for likelihood, i in zip(likelihoods, answers, strict=True)
        ]
        return Solution(answers[0], likelihoods[0], Posterior(self.layout, modes), tied_loss)

    def _likelihood(self, weights: np.ndarray, anchor: np.ndarray) -> Likelihood:
        """The likelihood as one start left it."""
        grid = self.layout.model.grid
        values = self.layout.by_weights.values(grid.tensor(weights)[None])
        likelihood = Likelihood.near(self.layout, self.objective.smoothed.channels, grid.tensor(anchor))
        likelihood = replace(likelihood, anchor=grid.tensor(anchor)).calibrated(values)
        if not (likelihood.timed and self.layout.first.learned):
            return likelihood
        return with_best_priors(likelihood, [starts for _, starts in starts_alone(likelihood, values)])


def _expansion_point(layout: Layout, weights: np.ndarray) -> tuple[Tensor, list[Tensor]]:
    """One start's values, and their directions by the coefficients."""
    batch = layout.model.grid.tensor(weights)[None]
    return layout.by_weights.values(batch), layout.by_coefficients.jacobian(layout.coefficients(batch))[1]


def mode_at(layout: Layout, term: DataTerm, weights: np.ndarray, prior: Prior) -> Mode:
    """The Laplace approximation at one start's answer."""
    coefficients = layout.coefficients(layout.model.grid.tensor(weights)[None])[0]
    normal = term.normal(*_expansion_point(layout, weights))
    return Mode.at(coefficients, Information.at(coefficients, normal), prior)


@dataclass(frozen=True)
class LikelihoodTrainer:
    """`prior` is that of the coefficients, from which each start derives its own."""

    layout: Layout
    smoothed: Smoothed
    prior: Prior
    together = False

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        weights = self.layout.draw(plan.seed, members.start)[None]
        try:
            return self.descend(weights, plan.optimizer, recorder, members.start)
        except (ConvergenceError, torch.linalg.LinAlgError):
            return Trained(begin(weights, weights.new_full((1,), torch.nan)), self.smoothed.level[None])

    def descend(self, weights: Tensor, optimizer: Optimizer, recorder: Recorder, start: int = 0) -> Trained:
        """From the weights (1, p) of one start.

        The profiles' symmetry may be real or not, and their darkest places background or not. Starts take each in turn.
        """
        symmetric, at_floor = start % 2 == 0, start % 4 in (1, 2)
        warm = warm_up(self.layout, self.smoothed, self.prior, weights[0], symmetric=symmetric, at_floor=at_floor)
        found = minimise(self.layout, warm.likelihood, warm.penalty, warm.weights[None], optimizer, recorder)
        return Trained(found, settled(warm.likelihood, self.layout.by_weights.values(found.x)).anchor[None])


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
