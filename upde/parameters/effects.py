"""Unknowns that alter a term's table, such as the random effect by which replicates differ."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.grid import Grid
from upde.parameters.unknowns import Unknown
from upde.terms.fourier import Linear

UNIT, LARGEST = 0.03, 20.0
"""Wells typically differ by a few percent, and by at most so many of these units."""


class Effect(Unknown):
    """It alters the table of the term `target`, and has no effect at 0. Its values are its weights."""

    def __init__(self, name: str, target: str, size: int, grid: Grid) -> None:
        self.name, self.target = name, target
        self.size = self.weight_count = self.coefficient_count = size
        self.centre = grid.tensor(np.zeros(size))
        self.by_weights = self.by_coefficients = Linear(torch.diag(self.centre + 1))

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.centre.cpu()

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights

    @abstractmethod
    def alter(self, table: Tensor, values: Tensor, states: slice) -> Tensor:
        """The table (batch, states, …) that these states feel."""

    @abstractmethod
    def alter_changes(self, changes: Tensor, values: Tensor, states: slice) -> Tensor:
        """The same for changes (p, batch, states or 1, …) of the table."""

    @abstractmethod
    def table_changes(self, altered: Tensor, directions: Tensor, states: slice) -> Tensor:
        """The changes of the altered table along the effect's own directions (p, batch, n)."""

    @abstractmethod
    def felt(self, directions: Tensor, states: slice) -> Tensor:
        """Which of its directions (batch, p, n) change anything for these states."""


class ReplicateEffect(Effect):
    """State i was observed in the well `wells[i]`, where a term is exp(UNIT × that well's value) times as large.

    The term's table has so many `axes`: none for a scalar. A state whose well is −1 has the term as it is.
    """

    def __init__(self, term: str, axes: int, wells: np.ndarray, grid: Grid) -> None:
        super().__init__(f"replicates.{term}", term, int(wells.max()) + 1, grid)
        self.wells = torch.tensor(wells, device=grid.device)
        self._over_table = (..., *[None] * axes)

    def _by_state(self, by_well: Tensor, states: slice) -> Tensor:
        return pad(by_well, (0, 1))[..., self.wells[states]]

    def factors(self, values: Tensor, states: slice = slice(None)) -> Tensor:
        """What multiplies each state's table, (..., states)."""
        return (UNIT * self._by_state(values, states)).exp()

    def alter(self, table: Tensor, values: Tensor, states: slice) -> Tensor:
        return table * self.factors(values, states)[self._over_table]

    def alter_changes(self, changes: Tensor, values: Tensor, states: slice) -> Tensor:
        return self.alter(changes, values, states)

    def table_changes(self, altered: Tensor, directions: Tensor, states: slice) -> Tensor:
        return altered * UNIT * self._by_state(directions, states)[self._over_table]

    def felt(self, directions: Tensor, states: slice) -> Tensor:
        return self._by_state(directions, states).any(-1).any(0)
