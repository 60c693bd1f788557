"""A kernel's depth below its maximum, whose integral is the strength κ."""

import math

import torch
from torch import Tensor

from upde.assessment.result import subsample
from upde.grid import Grid
from upde.numerics.sorting import sorted_rows
from upde.terms import Fourier, Function
from upde.terms.pairs import PairKernel

NETWORK_MODES = 48
"""About the highest mode that a default network can make."""

SUMMIT, PLATEAU = 0.02, 0.015
"""As shares of the kernel's range: how far below its top the summit reaches, and how level a plateau is."""


def depth(kernel: Function, grid: Grid, fine: Grid, effective: Tensor) -> Tensor:
    """max κW − κW, for flat curves on the offsets of `fine` that were fitted on `grid`.

    A free function on the grid rings beside a jump, and that does not count towards its maximum.
    """
    rings = not (kernel.is_family or isinstance(kernel, PairKernel))
    top = _top_without_ringing(kernel, grid, fine, effective) if rings else effective.amax(-1)
    return (top[..., None] - effective).clamp_min(0)


def _top_without_ringing(kernel: Function, grid: Grid, fine: Grid, effective: Tensor) -> Tensor:
    """A copy filtered by exp(−4 (k/K)²), with K the highest mode that the fit can have, shows where the summit is.

    The maximum is taken there. If the upper two fifths of the kernel are a plateau, it is the plateau's level, unless
    the modes above K/2 are too small for the excess to be ringing.
    """
    offsets, source = fine.offsets, kernel.source
    highest = min(min(grid.offsets.shape) // 2, source.modes if isinstance(source, Fourier) else NETWORK_MODES)
    modes = offsets.to_modes(effective.unflatten(-1, offsets.shape))
    k = offsets.wavenumbers.norm(dim=0) * max(offsets.lengths) / (2 * math.pi * highest)
    filtered = offsets.from_modes(modes * torch.exp(-4 * k**2)).flatten(-offsets.dims)
    ringing = offsets.from_modes(modes * (k > 0.5)).abs().amax(offsets.axes)

    ordered = sorted_rows(subsample(filtered, 128))
    least, low, level, high, most = (ordered[..., round(q * (ordered.shape[-1] - 1))] for q in (0, 0.6, 0.75, 0.9, 1))
    summit = filtered >= (most - SUMMIT * (most - least))[..., None]
    top = torch.where(summit, effective, -torch.inf).amax(-1)
    has_plateau = high - low < PLATEAU * (most - least)
    return torch.where(has_plateau, level.maximum(top - ringing).minimum(top), top)
