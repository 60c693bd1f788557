"""The first states of time series, as coefficients."""

import math
from functools import cached_property

import torch
from torch import Tensor

from upde.data import Observations
from upde.grid.modes import fourier_modes
from upde.models import Model
from upde.numerics.soft import soft_inverse, soft_positive

MODES = {1: 24, 2: 6}
"""The highest mode, on a line and on a plane. Each costs a tangent through every time step."""

LEAST_SHARE = 1e-4
"""Below this share of its maximum, a smoothed snapshot says nothing about its logarithm."""


class FirstStates:
    """Coefficients (..., count) describe each species in units of its size, before a soft positive part if it is a
    density. Under unit mass, they describe its logarithm.

    Where the data hold the first snapshots fixed, there are none. A level is as a likelihood has it.
    """

    def __init__(self, model: Model, data: Observations) -> None:
        self.model, self._data, self.learned = model, data, data.initial != "first"

    @cached_property
    def _modes(self) -> tuple[Tensor, Tensor]:
        grid, data = self.model.grid, self._data
        points = max(len(profile.x) for profile in data.profiles) ** (1 / grid.dims)
        highest = min(MODES[grid.dims], min(grid.shape) // 2 - 2, math.inf if data.kind == "samples" else points // 2)
        nodes = grid.scaled(grid.nodes.reshape(-1, grid.dims))
        numbers, modes = fourier_modes(nodes, "periodic" if grid.boundary == "periodic" else "open", int(highest))
        return (numbers[1:], modes[1:] - modes[1:].mean(-1, keepdim=True)) if self.model.unit_mass else (numbers, modes)

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self._modes[1])

    @cached_property
    def _units(self) -> Tensor:
        """Each species' mean amount, (species, 1)."""
        return self.model.grid.tensor(self._data.mean_amounts().reshape(-1, self.model.components).mean(0))[:, None]

    @property
    def numbers(self) -> Tensor:
        """The mode number of each coefficient."""
        return self._modes[0][: None if self.learned else 0].repeat(self.model.components)

    def coefficients(self, level: Tensor) -> Tensor:
        """Those nearest to the levels (..., size)."""
        if not self.learned:
            return level[..., :0]
        fields = level.unflatten(-1, (self.model.components, -1))
        if self.model.unit_mass:
            fields = fields - fields.mean(-1, keepdim=True)
        elif self.model.positive:
            fields = soft_inverse(fields / self._units)
        else:
            fields = fields / self._units
        return (fields @ self._inverse).flatten(-2)

    def level(self, coefficients: Tensor, like: Tensor) -> Tensor:
        """The inverse. Under unit mass it has the totals of the levels `like`, which without coefficients it is."""
        if not self.learned:
            return like
        fields = coefficients.unflatten(-1, (self.model.components, -1)) @ self._modes[1]
        if self.model.unit_mass:
            totals = like.unflatten(-1, (self.model.components, -1)).logsumexp(-1, keepdim=True)
            return (fields.log_softmax(-1) + totals).flatten(-2)
        return (self._units * (soft_positive(fields) if self.model.positive else fields)).flatten(-2)

    def state(self, coefficients: Tensor, like: Tensor) -> Tensor:
        """The states (..., *state_shape) with that level."""
        return self.model.decode(self.level(coefficients, like).unflatten(-1, self.model.state_shape))

    def guess(self, smoothed: Tensor) -> Tensor:
        """Levels to begin with, from those of smoothed snapshots."""
        fields = smoothed.unflatten(-1, (self.model.components, -1))
        if self.learned and self.model.nonnegative:
            top = fields.amax(-1, keepdim=True)
            fields = fields.maximum(top + math.log(LEAST_SHARE) if self.model.unit_mass else top * LEAST_SHARE)
        return self.level(self.coefficients(fields.flatten(-2)), smoothed)
