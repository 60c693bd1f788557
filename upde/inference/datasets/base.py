"""The interface of a dataset."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from upde.data import Observations
from upde.experiments.base import Experiment
from upde.models import Model
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Unknown


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset(ABC):
    """Some `data` as a fit takes them, with their notes, and the loss that they get: its name `residual`, and why.

    `layout` is at first the one that these data would have alone. Its model is adapted to them. An objective then
    joins the layouts of all its datasets, and gives each the result, in which its states begin at `first_state`.
    """

    data: Observations
    layout: Layout
    residual: str
    reason: str
    first_state: int = 0

    @property
    def model(self) -> Model:
        """That of the layout."""
        return self.layout.model

    @property
    def states(self) -> slice:
        """Where its states are among the layout's."""
        return slice(self.first_state, self.first_state + len(self.data.leaders(self.model.components)))

    def nuisances(self, state_count: int) -> list[Unknown]:
        """The unknowns that it needs beyond the model's terms, in a layout of so many states."""
        return []

    @property
    @abstractmethod
    def experiments(self) -> Sequence[Experiment]:
        """Those of its data."""

    @abstractmethod
    def loss(self, values: Tensor) -> Tensor:
        """What calling the objective gives at the values (1, n): differentiable, and without any prior."""
