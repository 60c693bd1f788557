"""The Gaussian process as a method: search for the posterior's modes, then let a network represent the best."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from upde.bayes.posterior import Posterior
from upde.bayes.smoothness import default_prior
from upde.errors import ConvergenceError
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.gp.networks import Representer
from upde.inference.gp.search import find_modes
from upde.inference.method import Method, Solution
from upde.inference.stateless import settle
from upde.losses.likelihood import Likelihood
from upde.losses.series import settled
from upde.losses.term import Composed, DataTerm


class GaussianProcess(Method):
    name = "gp"

    def default_members(self, optimizer: Optimizer) -> int:
        return 16

    def plan(self, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
        """Only the mode is trained. The other members are draws."""
        whole = super().plan(starts, seed, optimizer)
        return replace(whole, starts=1, size=1, draws=whole.starts - 1)

    @cached_property
    def _searched(self) -> tuple[Posterior, DataTerm]:
        found = find_modes(self.objective, self.checkpoints)
        return Posterior(self.layout, [candidate.mode for candidate in found]), found[0].stand.likelihood

    @cached_property
    def _representer(self) -> Representer:
        return Representer(*self._searched)

    def trainer(self) -> Representer:
        return self._representer

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        if math.isnan(chunks[0].loss[0]):
            raise ConvergenceError(
                "The learned modules cannot represent the posterior's mode: with the closest that they came, the model "
                "has no states near the data. Try a wider network or more modes, or method=multistart."
            )
        posterior, term = self._searched
        if isinstance(term, Likelihood) and term.timed:
            term = settled(term, self.layout.by_weights.values(self.layout.model.grid.tensor(chunks[0].weights[:1])))
        return Solution(0, term, posterior, tied_loss=math.inf, loss_of_draws=self._representer.laplace)


class StatelessProcess(GaussianProcess):
    """For a data term that needs no states. It is convex in free functions, so one descent finds the mode."""

    @cached_property
    def _searched(self) -> tuple[Posterior, DataTerm]:
        term = self.objective.term
        mode = settle(Composed(term, self.layout.by_coefficients), default_prior(self.layout))
        return Posterior(self.layout, [mode]), term
