"""A readout is one column of some series of readings: padded arrays (series, n), with its noise model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.data.observations import Profile
from upde.grid import Stencil
from upde.measurement.links import IdentityLink
from upde.measurement.noise import noise_model_of
from upde.measurement.noise.base import NoiseModel, Readings
from upde.measurement.operators import Sampling
from upde.models import Model


@dataclass(frozen=True)
class Readout:
    """The values `y` of a `column` at `times`. The `stencil` (series, n, k) reads each off the field that it measures.

    `given_precision` is what was known of the noise beforehand: 1/σ², or 1, and 0 in the padding.
    """

    column: str
    times: Tensor
    stencil: Stencil
    y: Tensor
    given_precision: Tensor
    noise: NoiseModel

    @classmethod
    def of(cls, profiles: Sequence[Profile], data: Observations, model: Model) -> "Readout":
        """From one profile for each series."""
        grid = model.grid
        size = max(len(profile.x) for profile in profiles)

        def padded(arrays: Iterable[np.ndarray], mode: Literal["edge", "constant"]) -> Tensor:
            rows = [np.pad(a, [(0, size - len(a)), *[(0, 0)] * (a.ndim - 1)], mode) for a in arrays]
            return grid.tensor(np.stack(rows))

        y = padded((profile.values for profile in profiles), "constant")
        precision = padded((np.ones_like(p.values) if p.sigma is None else p.sigma**-2.0 for p in profiles), "constant")
        unclipped = torch.zeros_like(y, dtype=torch.bool)
        noise = noise_model_of(data).of_readings(Readings(y, precision, unclipped, unclipped, 0 * y[:, 0], True))
        stencil = _stencil(model, padded((profile.points for profile in profiles), "edge"), data.bin_widths)
        times = padded((profile.frame_times for profile in profiles), "edge")
        return cls(profiles[0].column, times, stencil, y, precision, noise)

    @property
    def present(self) -> Tensor:
        """Which entries are not padding."""
        return self.given_precision > 0

    def with_precision(self, precision: Tensor) -> "Readout":
        """The same data at another noise level."""
        return replace(self, noise=self.noise.with_precision(precision))


def _stencil(model: Model, x: Tensor, widths: Sequence[float]) -> Stencil:
    """Interpolation to the positions, or the integral over their bins. Without positions, the field is one number."""
    if x.isnan().all():
        return Stencil(x.new_zeros(*x.shape[:2], 1, dtype=torch.long), x.new_ones(*x.shape[:2], 1))
    sampling = Sampling.at(model.grid, IdentityLink(), x, widths, model.stencil_nodes)
    index, weight = (part.unflatten(1, (x.shape[1], -1)) for part in (sampling.stencil.index, sampling.stencil.weight))
    weight = weight * sampling.quadrature[:, None]
    return Stencil(*(part.flatten(2).expand(len(x), -1, -1) for part in (index, weight)))
