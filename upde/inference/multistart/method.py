"""Multistart, the paper's method: many independent starts, of which the best is reported."""

from collections.abc import Sequence
from dataclasses import replace

from upde.experiments.measured import MeasuredExperiment
from upde.inference.datasets.profiles import ProfilesByResidual
from upde.inference.ensemble.chunks import Chunk, joined
from upde.inference.ensemble.plan import MAX_CHUNK, Optimizer, Plan
from upde.inference.method import Method, Solution
from upde.inference.multistart.likelihood import LikelihoodTrainer
from upde.inference.multistart.residuals import ResidualTrainer
from upde.inference.multistart.solutions import likelihood_solution, residual_solution


class Multistart(Method):
    name = "multistart"

    @property
    def _residual_data(self) -> ProfilesByResidual | None:
        """The profiles, if a residual is minimised and not a likelihood."""
        dataset = self.objective.datasets[0]
        return dataset if isinstance(dataset, ProfilesByResidual) else None

    def default_members(self, optimizer: Optimizer) -> int:
        """Fewer where each start costs more. A likelihood without states has one optimum, and needs few."""
        if self._residual_data:
            return 16 if optimizer.name == "paper" or self.layout.costly else 64
        if not self.objective.problem.select(MeasuredExperiment):
            return 8
        return 4 if self.layout.costly else 16

    def plan(self, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
        """An Adam step on a residual is mostly Python's overhead, so two half chunks would take twice the CPU."""
        plan = super().plan(starts, seed, optimizer)
        in_one_chunk = self._residual_data is not None and optimizer.name == "paper" and plan.starts <= MAX_CHUNK
        return replace(plan, size=plan.starts) if in_one_chunk else plan

    def trainer(self) -> ResidualTrainer | LikelihoodTrainer:
        if self._residual_data is not None:
            return ResidualTrainer.of(self._residual_data)
        return LikelihoodTrainer(self.layout, self.objective.problem)

    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        loss, weights = joined(chunks, "loss"), joined(chunks, "weights")
        if self._residual_data is not None:
            return residual_solution(
                self._residual_data, self.objective.problem, loss, weights, plan.optimizer.tolerance
            )
        return likelihood_solution(self.layout, self.objective.problem, loss, weights, joined(chunks, "levels"))
