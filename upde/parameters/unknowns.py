"""The kinds of unknown. Each has *values*, which data terms see, and two charts of them.

*Weights* are what a start trains: a module's own numbers. *Coefficients* are where priors and posteriors live, with
the prior's mean at zero: a free function's expansion in a fixed basis, and any other unknown's weights less a centre.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from upde.grid import Grid
from upde.parameters.charts import Chart, Shifted
from upde.terms import Function
from upde.terms.family import LOG_SIZE_SPREAD, Parameter, parameters_of
from upde.terms.fourier import PLANE_MODES, Linear, fourier_modes
from upde.terms.modules import weights_of

MAX_MODES = {1: 127, 2: PLANE_MODES}
"""The highest mode that coefficients describe, on a line and on a plane. The cost grows with their number cubed."""

SCALAR_STRIDE = 0.7
"""The standard deviation of the starts of a scalar's logarithm: about a factor of two."""


class Unknown(ABC):
    """Something that a fit finds. Its `size` values follow from `weight_count` weights by the chart `by_weights`."""

    name: str
    size: int
    weight_count: int
    coefficient_count: int
    by_weights: Chart
    by_coefficients: Chart

    @abstractmethod
    def draw(self, generator: torch.Generator) -> Tensor:
        """Random starting weights, on the CPU."""

    @abstractmethod
    def coefficients(self, weights: Tensor) -> Tensor:
        """The coefficients (batch, k) that describe the same values as these weights, as far as any can."""


class LearnedTerm(Unknown):
    """An unknown that gives the table of the model's term of the same name."""

    @abstractmethod
    def table(self, values: Tensor, states: slice) -> Tensor:
        """The table (batch, states or 1, …) that these states feel."""

    @abstractmethod
    def table_changes(self, values: Tensor, directions: Tensor, states: slice) -> Tensor:
        """Its changes (p, batch, states or 1, …) along the directions (p, batch, n)."""


class LearnedFunction(LearnedTerm):
    """A function, whose values are those at its nodes."""

    def __init__(self, name: str, term: Function, grid: Grid) -> None:
        self.name, self.term, self.grid = name, term, grid
        self.by_weights = self._module = term.batched(grid)
        self.size, self.weight_count = len(term.nodes(grid)), len(weights_of(term))

    def draw(self, generator: torch.Generator) -> Tensor:
        return self._module.draw(generator)

    def table(self, values: Tensor, states: slice) -> Tensor:
        return self.term.assemble(self.grid, values)[:, None]

    def table_changes(self, values: Tensor, directions: Tensor, states: slice) -> Tensor:
        return self.term.assemble(self.grid, directions)[:, :, None]


class FreeFunction(LearnedFunction):
    """A function of no given form. The rows of its `basis` are orthonormal."""

    def __init__(self, name: str, term: Function, grid: Grid) -> None:
        super().__init__(name, term, grid)
        nodes = term.scaled_nodes(grid)
        modes = fourier_modes(nodes, term.domain, MAX_MODES[nodes.shape[1]])[1]
        complete = len(nodes) <= len(modes) + 2
        self.basis = torch.diag(torch.ones_like(nodes[:, 0])) if complete else orthonormal(modes)
        self.by_coefficients, self.coefficient_count = Linear(self.basis), len(self.basis)

    def coefficients(self, weights: Tensor) -> Tensor:
        return self.by_weights.values(weights) @ self.basis.T


class Parametric(Unknown):
    """An unknown whose weights are a few `parameters`, each with a Gaussian prior of its own."""

    def _describe(self, parameters: Sequence[Parameter], grid: Grid) -> None:
        self.parameters = parameters
        self.centre = grid.tensor([own.centre for own in parameters])
        self.by_coefficients = Shifted(self.by_weights, self.centre)
        self.weight_count = self.coefficient_count = len(parameters)

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights - self.centre


class Family(LearnedFunction, Parametric):
    """A function of a given form."""

    def __init__(self, name: str, term: Function, grid: Grid) -> None:
        super().__init__(name, term, grid)
        self._describe(parameters_of(term.source), grid)


class PositiveScalar(LearnedTerm, Parametric):
    """A scalar, by its logarithms: state i feels `factors[i]` times the level of its group, `groups[i]`.

    All states are one group, or each condition is.
    """

    def __init__(self, name: str, typical: float, groups: Tensor, factors: Tensor, grid: Grid) -> None:
        self.name, self.groups, self.factors, self.size = name, groups, factors, int(groups.max()) + 1
        self.by_weights = Linear(torch.diag(factors.new_ones(self.size)))
        self._describe([Parameter(name, math.log(typical), LOG_SIZE_SPREAD, 1)] * self.size, grid)

    def draw(self, generator: torch.Generator) -> Tensor:
        """All groups start alike."""
        return self.centre.cpu() + SCALAR_STRIDE * torch.randn(
            (), generator=generator, device="cpu", dtype=torch.float64
        )

    def levels(self, values: Tensor) -> Tensor:
        """The scalar in each group."""
        return values.exp()

    def _level_changes(self, levels: Tensor, directions: Tensor) -> Tensor:
        return levels * directions

    def _felt(self, levels: Tensor, states: slice) -> Tensor:
        return self.factors[states] * levels[..., self.groups[states]]

    def table(self, values: Tensor, states: slice) -> Tensor:
        return self._felt(self.levels(values), states)

    def table_changes(self, values: Tensor, directions: Tensor, states: slice) -> Tensor:
        return self._felt(self._level_changes(self.levels(values), directions), states)


class Ratios(PositiveScalar):
    """A scalar whose size has moved into a learned kernel, so that its levels have the mean 1."""

    def levels(self, values: Tensor) -> Tensor:
        return values.softmax(-1) * self.size

    def _level_changes(self, levels: Tensor, directions: Tensor) -> Tensor:
        return levels * (directions - (levels * directions).mean(-1, keepdim=True))


def orthonormal(rows: Tensor) -> Tensor:
    """Orthonormal rows with the same span."""
    return torch.linalg.qr(rows.T).Q.T.contiguous()
