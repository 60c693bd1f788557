"""Multistart on a residual, `fp` or `pde`: the paper's method."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from upde.bayes.gaussian import Information
from upde.bayes.posterior import Mode, Posterior
from upde.bayes.smoothness import default_prior
from upde.data.visible_noise import MISFIT_LIMIT
from upde.inference.ensemble.chunks import Chunk, joined
from upde.inference.ensemble.plan import MAX_CHUNK, Optimizer, Plan
from upde.inference.method import Method, Solution
from upde.inference.multistart.rivals import distinct_answers
from upde.inference.multistart.whitening import ResidualTrainer
from upde.losses.linear_system import LinearSystem
from upde.losses.residuals import Residual

SHARPEST = 1e-5
"""No direction counts as known beyond this share of the function, or rounding would drown the evidence for a prior."""


class ResidualMultistart(Method):
    name = "multistart"

    def default_members(self, optimizer: Optimizer) -> int:
        return 16 if optimizer.name == "paper" or self.layout.costly else 64

    def plan(self, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
        """An Adam step of one chunk is mostly Python's overhead, so two half chunks would take twice the CPU."""
        plan = super().plan(starts, seed, optimizer)
        return replace(plan, size=plan.starts) if optimizer.name == "paper" and plan.starts <= MAX_CHUNK else plan

    @cached_property
    def _residual(self) -> Residual:
        assert isinstance(self.objective.term, Residual)
        return self.objective.term

    def trainer(self) -> ResidualTrainer:
        diagnosis = self.objective.diagnosis
        linear = self.objective.residual == "fp" and self.objective.model.has("linear_residual")
        system = diagnosis.system if linear else LinearSystem.of(self._residual)
        spare_rows = max(self._residual.u.numel() - len(system.target), 1)
        error = diagnosis.row_error(system.misfit / spare_rows**0.5, 1.0 if linear else diagnosis.amplification)
        return ResidualTrainer(self._residual, system, error, diagnosis.exact)

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        loss, weights = joined(chunks, "loss"), joined(chunks, "weights")
        # A residual with which the data themselves would pass as exact tells no start from another.
        tied_loss = self._residual.scale * max(plan.optimizer.tolerance, MISFIT_LIMIT * self.objective.diagnosis.exact)
        answers = distinct_answers(self.layout, weights, loss, max(tied_loss, 2 * np.nanmin(loss)))
        posterior = self._posterior(weights[answers]) if self.objective.diagnosis.exact else None
        return Solution(answers[0], self._residual, posterior, tied_loss)

    def _posterior(self, weights: np.ndarray) -> Posterior:
        """The equation is linearised at each answer. All fit exactly, so all count alike."""
        diagnosis, prior, modes = self.objective.diagnosis, default_prior(self.layout), []
        for coefficients in self.layout.coefficients(self.layout.model.grid.tensor(weights)):
            system = LinearSystem.around(diagnosis.equation, self.layout.by_coefficients, coefficients)
            information = _information(system, diagnosis.row_error(system.misfit, diagnosis.amplification))
            modes.append(replace(Mode.at(coefficients, information, prior), evidence=0.0))
        return Posterior(self.layout, modes)


def _information(system: LinearSystem, error: float) -> Information:
    """What exact data say, if each row of their system may be off by `error`."""
    sharpest = SHARPEST * max(system.size(error), 1)
    weights = (system.singular / error).clamp_max(1 / sharpest)
    rows = weights[:, None] * system.directions
    return Information(rows.T @ rows, (weights * system.target / system.singular) @ rows, 0.0)
