"""The Gaussian process as a method: search for the posterior's modes, then let a network represent the best."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from upde.bayes.posterior import Posterior
from upde.errors import ConvergenceError
from upde.experiments.point import Point
from upde.inference.blurs import blurred_modes, estimate_first, without_window
from upde.inference.descent import settle_initial_states
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.gp.modes import LocalOptimum
from upde.inference.gp.networks import Representer
from upde.inference.gp.search import find_modes
from upde.inference.method import Method, Solution


class GaussianProcess(Method):
    name = "gp"

    def default_members(self, optimizer: Optimizer) -> int:
        return 16

    def plan(self, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
        """Only the mode is trained. The other members are draws."""
        whole = super().plan(starts, seed, optimizer)
        return replace(whole, starts=1, size=1, draws=whole.starts - 1)

    @cached_property
    def _optima(self) -> list[LocalOptimum]:
        plain = find_modes(self.layout, self.objective.problem, self.checkpoints)
        return estimate_first(plain, blurred_modes(self.layout, plain[0], self.checkpoints))

    @cached_property
    def _representer(self) -> Representer:
        point = self._optima[0].state.point
        posterior = Posterior(self.layout, [optimum.mode for optimum in self._optima])
        return Representer(posterior, point.problem.likelihood(point.latents))

    def trainer(self) -> Representer:
        return self._representer

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        if math.isnan(chunks[0].loss[0]):
            raise ConvergenceError(
                "The learned modules cannot represent the posterior's mode: with the closest that they came, the model "
                "has no states near the data. Try a wider network or more modes, or method=multistart."
            )
        mode = without_window(self._optima[0].state.point)
        weights = self.layout.model.grid.tensor(chunks[0].weights[:1])
        point = settle_initial_states(Point.of_weights(mode.problem, self.layout, weights, mode.latents))
        representer = self._representer
        return Solution(0, point, representer.posterior, tied_loss=math.inf, loss_of_draws=representer.laplace)
