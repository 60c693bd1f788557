"""The interface of a method, which estimates the unknowns of an `Objective`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from upde.bayes.posterior import Posterior
from upde.experiments.point import Point
from upde.inference.checkpoints import NO_CHECKPOINTS, Checkpoints
from upde.inference.ensemble.chunks import Chunk, Trainer
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.objective import Objective
from upde.losses.term import Loss


@dataclass(frozen=True)
class Solution:
    """The member that is the `estimate`, the `point` of its weights, and the posterior, if there is one.

    The point's problem has the noise and the time steps that the fit ended with.

    The data cannot tell a member from the estimate if its loss is at most `tied_loss`. If the plan has draws,
    `loss_of_draws` gives theirs from their coefficients.
    """

    estimate: int
    point: Point
    posterior: Posterior | None
    tied_loss: float
    loss_of_draws: Loss | None = None


class Method(ABC):
    """A method trains an ensemble, and then concludes from it. `checkpoints` keep the stages of any search."""

    name: ClassVar[str]

    def __init__(self, objective: Objective, checkpoints: Checkpoints = NO_CHECKPOINTS) -> None:
        self.objective, self.layout, self.checkpoints = objective, objective.layout, checkpoints

    def plan(self, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
        """Raises `InputError` for a bad number of starts or a bad seed."""
        jacobian_size = sum(unknown.weight_count * unknown.size for unknown in self.layout.terms)
        members = self.default_members(optimizer) if starts is None else starts
        return replace(Plan.of(self.name, jacobian_size, members, seed, optimizer), held=bool(self.layout.held))

    @abstractmethod
    def default_members(self, optimizer: Optimizer) -> int:
        """The size of the ensemble unless the user sets it."""

    @abstractmethod
    def trainer(self) -> Trainer:
        """What each member does. Preparing it may be most of the work."""

    @abstractmethod
    def conclude(self, plan: Plan, chunks: Sequence[Chunk]) -> Solution:
        """From all chunks in their order, of which at least one member has not failed."""
