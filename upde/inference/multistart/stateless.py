"""Multistart on a likelihood that needs no states. Each start chooses its own prior, and then trains under it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri

from upde.bayes.posterior import Posterior
from upde.bayes.priors import Prior
from upde.bayes.smoothness import default_prior
from upde.inference.ensemble.chunks import Chunk, Trained, joined
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.ensemble.recorder import Recorder
from upde.inference.method import Method, Solution
from upde.inference.multistart.likelihood import minimise, mode_at
from upde.inference.multistart.rivals import distinct_answers
from upde.inference.multistart.warm_up import penalty_from, prior_around
from upde.inference.stateless import settle
from upde.losses.term import Composed, DataTerm
from upde.numerics.minima import begin
from upde.parameters.layout import Layout


class StatelessMultistart(Method):
    name = "multistart"

    def default_members(self, optimizer: Optimizer) -> int:
        return 8

    def trainer(self) -> "StatelessTrainer":
        return StatelessTrainer(self.layout, self.objective.term, default_prior(self.layout))

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        loss, weights, prior = joined(chunks, "loss"), joined(chunks, "weights"), default_prior(self.layout)
        freedom = mode_at(self.layout, self.objective.term, weights[np.nanargmin(loss)], prior).gaussian.freedom
        tied_loss = float(np.nanmin(loss) + chdtri(max(freedom, 1), 0.05) / 2)  # The 95% likelihood region.
        answers = distinct_answers(self.layout, weights, loss, tied_loss)
        modes = [mode_at(self.layout, self.objective.term, weights[answer], prior) for answer in answers]
        return Solution(answers[0], self.objective.term, Posterior(self.layout, modes), tied_loss)


@dataclass(frozen=True)
class StatelessTrainer:
    """`prior` is that of the coefficients, from which each start derives its own."""

    layout: Layout
    term: DataTerm
    prior: Prior
    together = False

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        layout, start = self.layout, self.layout.draw(plan.seed, members.start)
        try:
            loss = Composed(self.term, layout.by_free_weights.around(start))
            warm = settle(loss, prior_around(layout, self.prior, start))
        except torch.linalg.LinAlgError:
            return Trained(begin(start[None], start.new_full((1,), torch.nan)))
        penalty = penalty_from(layout, warm.prior, start, warm.gaussian)
        return Trained(
            minimise(layout, self.term, penalty, (start + warm.coefficients)[None], plan.optimizer, recorder)
        )
