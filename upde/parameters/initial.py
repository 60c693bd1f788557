"""The states from which time series evolve, as functions of a few coefficients."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from upde.models import Model
from upde.numerics.soft import soft_inverse, soft_positive

MODES = {1: 24, 2: 6}
"""The highest mode, on a line and on a plane. Each costs a tangent through every time step."""

LEAST_SHARE = 1e-4
"""Below this share of its maximum, a smoothed snapshot says nothing about its logarithm."""


class InitialStates(Protocol):
    """The map from coefficients (..., series, count) to states (..., series, *state_shape)."""

    @property
    def numbers(self) -> Tensor:
        """The mode number of each coefficient."""

    def states(self, coefficients: Tensor) -> Tensor:
        """The states, differentiably."""

    def coefficients(self, levels: Tensor) -> Tensor:
        """Those whose states are nearest to these levels (..., series, size)."""

    def guess(self, smoothed: Tensor) -> Tensor:
        """Coefficients to begin with, from the levels of smoothed snapshots."""

    def edges(self, coefficients: Tensor) -> Tensor:
        """The coefficients (series, count, places) of a bump at each place, as high as the state is steep there."""


@dataclass(frozen=True)
class MeasuredStates:
    """Series begin at the `measured` states of their first snapshots, and have no coefficients."""

    measured: Tensor

    @property
    def numbers(self) -> Tensor:
        return self.measured.new_zeros(0)

    def states(self, coefficients: Tensor) -> Tensor:
        return self.measured

    def coefficients(self, levels: Tensor) -> Tensor:
        return levels[..., :0]

    guess = coefficients

    def edges(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., None]


class _Expansion:
    """Each species is a sum of Fourier modes, in units of its mean amount."""

    def __init__(self, model: Model, units: Tensor, highest: float) -> None:
        """It has one field for each of the `units`, with modes up to the `highest` that the data can show."""
        grid, self._model = model.grid, model
        numbers, self._modes = self._basis(*grid.modes(int(min(MODES[grid.dims], grid.highest_mode - 1, highest))))
        self.numbers = numbers.repeat(len(units))
        self._inverse = torch.linalg.pinv(self._modes)
        self._units = units[:, None]
        self._shape = (len(units), *grid.shape) if model.species else grid.shape

    def _basis(self, numbers: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
        return numbers, modes

    def _to_levels(self, sums: Tensor) -> Tensor:
        return self._units * sums

    def _to_sums(self, levels: Tensor) -> Tensor:
        return levels / self._units

    def _floor(self, peaks: Tensor) -> Tensor:
        """The least level that a first guess keeps, in a snapshot whose levels peak so high."""
        return peaks - math.inf

    def _by_species(self, flat: Tensor) -> Tensor:
        return flat.unflatten(-1, (len(self._units), -1))

    def states(self, coefficients: Tensor) -> Tensor:
        levels = self._to_levels(self._by_species(coefficients) @ self._modes)
        return self._model.decode(levels.flatten(-2).unflatten(-1, self._shape))

    def coefficients(self, levels: Tensor) -> Tensor:
        return (self._to_sums(self._by_species(levels)) @ self._inverse).flatten(-2)

    def guess(self, smoothed: Tensor) -> Tensor:
        levels = self._by_species(smoothed)
        return self.coefficients(levels.maximum(self._floor(levels.amax(-1, keepdim=True))).flatten(-2))

    def edges(self, coefficients: Tensor) -> Tensor:
        """A bump spans the finest detail that the modes resolve, and its height is the rise across that.

        The few modes of a plane resolve no edge, so it has no bumps.
        """
        if self._model.grid.dims > 1:
            return coefficients.new_zeros(*coefficients.shape, 0)
        nodes_per_detail = self._model.grid.size / len(self._modes)
        visible = self._visible(self._by_species(coefficients) @ self._modes)
        rises = torch.gradient(visible, dim=-1)[0].abs() * nodes_per_detail
        by_species = self._inverse.T * rises[..., None, :] * nodes_per_detail**0.5
        return torch.stack([torch.block_diag(*of_series) for of_series in by_species])

    def _visible(self, sums: Tensor) -> Tensor:
        """Without any part that makes no difference to the state."""
        return sums


class _PositiveExpansion(_Expansion):
    """A density is the soft positive part of such a sum, which can fall to nothing at a sharp edge."""

    def _to_levels(self, sums: Tensor) -> Tensor:
        return self._units * soft_positive(sums)

    def _to_sums(self, levels: Tensor) -> Tensor:
        return soft_inverse(levels / self._units)

    def _floor(self, peaks: Tensor) -> Tensor:
        return LEAST_SHARE * peaks

    def _visible(self, sums: Tensor) -> Tensor:
        return soft_positive(sums)


class _LogExpansion(_Expansion):
    """The logarithm of a density of unit mass is such a sum. A constant in it would change nothing."""

    def _basis(self, numbers: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
        return numbers[1:], modes[1:] - modes[1:].mean(-1, keepdim=True)

    def _to_levels(self, sums: Tensor) -> Tensor:
        return sums

    def _to_sums(self, levels: Tensor) -> Tensor:
        return levels - levels.mean(-1, keepdim=True)

    def _floor(self, peaks: Tensor) -> Tensor:
        return peaks + math.log(LEAST_SHARE)


def learned_initial_states(model: Model, units: Tensor, highest: float) -> InitialStates:
    """The expansion that suits the model's states, for species of these mean amounts, up to the `highest` mode."""
    kind = _LogExpansion if model.unit_mass else _PositiveExpansion if model.positive else _Expansion
    return kind(model, units, highest)
