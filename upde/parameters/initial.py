"""The first state of a time series, which is learned as a nuisance."""

import math

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations, Profile
from upde.models import Model
from upde.parameters.unknowns import Unknown, orthonormal
from upde.terms.approximator import Domain
from upde.terms.fourier import Linear, fourier_modes

MODES = {1: 24, 2: 6}
"""The highest mode, on a line and on a plane. Each costs a tangent through every time step."""

LEAST_SHARE = 1e-4
"""Below this share of its maximum, a smoothed snapshot says nothing about its logarithm."""


class InitialField(Unknown):
    """One species of a first state. The values are the field in units of its size, or the logarithm if it is positive.

    It is no term of the model and has no module, so its weights are its coefficients.
    """

    def __init__(self, name: str, model: Model, data: Observations, first: Profile) -> None:
        grid = model.grid
        self.name, self.model, self.size = name, model, grid.size
        self.modes = min(MODES[grid.dims], min(grid.shape) // 2 - 2)
        self.domain: Domain = "periodic" if grid.boundary == "periodic" else "open"
        self.nodes = grid.scaled(grid.nodes.reshape(-1, grid.dims))
        self.basis = orthonormal(fourier_modes(self.nodes, self.domain, self.modes)[1])
        self.by_weights = self.by_coefficients = Linear(self.basis)
        self.weight_count = self.coefficient_count = len(self.basis)
        amount = len(first.x) / grid.volume if first.y is None else float(np.abs(first.y).mean())
        self.unit = amount / (math.prod(data.bin_widths) or 1)

    def draw(self, generator: torch.Generator) -> Tensor:
        """The first snapshot says where it lies, so there is nothing to scatter."""
        return torch.zeros(self.weight_count, dtype=torch.float64, device="cpu")

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights

    def field(self, values: Tensor) -> Tensor:
        """The field (..., *grid.shape) with these values."""
        values = values.unflatten(-1, self.model.grid.shape)
        if self.model.unit_mass:
            return self.model.grid.softmax(values)
        return self.unit * (values.exp() if self.model.positive else values)

    def values_of(self, field: Tensor) -> Tensor:
        """The inverse of `field`, for one field."""
        values = field.flatten() / self.unit
        if self.model.unit_mass or self.model.positive:
            values = values.maximum(LEAST_SHARE * values.max()).log()
        return values - values.mean() if self.model.unit_mass else values
