"""95% bands and intervals from draws."""

import torch
from torch import Tensor

from upde.numerics.sorting import sorted_rows

FLOOR = 2e-3
"""The least relative half-width of a band or an interval. It stands for the grid's and the network's own error."""


def _widened(estimate: Tensor, draws: Tensor, floor: Tensor) -> Tensor:
    """The central 95% of the draws (2, points), widened to hold the same spread around the estimate."""
    ordered = sorted_rows(draws.T).T
    low, middle, high = (ordered[round(share * (len(draws) - 1))] for share in (0.025, 0.5, 0.975))
    low, high, offset = low.minimum(middle - floor), high.maximum(middle + floor), estimate - middle
    return torch.stack([low + offset.clamp_max(0), high + offset.clamp_min(0)])


def band(estimate: Tensor, draws: Tensor) -> Tensor:
    """The pointwise band (2, points) of a curve."""
    return _widened(estimate, draws, FLOOR * estimate.std())


def parameter_interval(estimate: Tensor, draws: Tensor) -> tuple[float, float]:
    """The interval of a family's parameter, of either sign."""
    low, high = _widened(estimate.view(1), draws[:, None], FLOOR * estimate.abs())
    return float(low), float(high)


def interval(estimate: float, draws: Tensor) -> tuple[float, float]:
    """The interval of a positive number that hangs on a maximum, and so is biased upwards in rough draws.

    It holds the central 95% of the draws and their mirror image about the estimate, on a logarithmic scale.
    """
    low, middle, high = (float(draws.quantile(share)) for share in (0.025, 0.5, 0.975))
    if min(low, estimate) <= 0:
        return 0.0, max(high, estimate)
    low, high = min(low, middle / (1 + FLOOR)), max(high, middle * (1 + FLOOR))
    factor = max(high / estimate, estimate / low)
    return estimate / factor, estimate * factor
