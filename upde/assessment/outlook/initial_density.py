"""A density that a user gives as the start of an evolution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from upde.data import Observations, Profile, read
from upde.data.gridding import as_given, on_grid
from upde.errors import InputError
from upde.grid import Grid
from upde.models import Model

WIDEST_GAP = 0.5
"""Positions that leave over this share of the domain empty are most likely in another unit."""


@dataclass(frozen=True)
class InitialDensity:
    """One profile for each species, the `widths` of their bins, and their `amounts` (species, *shape) on the grid."""

    profiles: tuple[Profile, ...]
    widths: tuple[float, ...]
    amounts: Tensor

    @classmethod
    def read(cls, source: Any, model: Model) -> "InitialDensity":
        """The first profiles of anything that `upde.read` takes, unless the columns have the species' names."""
        grid, data = model.grid, source
        if not isinstance(source, Observations):
            data = read(source, period=grid.lengths, kind="density", boundary=grid.boundary, dims=grid.dims)
        if data.kind == "samples" or len(data) < model.components:
            raise InputError(f"The initial density needs {model.components} profile(s) of values at positions.")
        columns = [profile.column.casefold() for profile in data.profiles]
        named = [columns.index(name.casefold()) for name in model.species if name.casefold() in columns]
        places = named if len(named) == model.components else list(range(model.components))
        for place in places:
            _require_domain(data, data.profiles[place], grid)
            model.require_states(grid.tensor(data.profiles[place].values), "The initial density")
        data_grid = grid.like(origin=data.origins)
        placed = on_grid if model.stencil_nodes > 2 else as_given
        amounts = data_grid.resample(placed(data, data_grid)[places], grid, model.stencil_nodes)
        profiles = tuple(data.profiles[place] for place in places)
        return cls(profiles, data.bin_widths, amounts.clamp_min(0) if model.nonnegative else amounts)


def _require_domain(data: Observations, profile: Profile, grid: Grid) -> None:
    if (data.dims, data.boundary) != (grid.dims, grid.boundary) or not np.allclose(data.lengths, grid.lengths, atol=0):
        raise InputError(f"The initial density was read for another domain than the model's, which is {grid}.")
    for x, low, length, cell in zip(profile.points.T, grid.origins, grid.lengths, grid.spacings, strict=True):
        outside = grid.boundary == "walls" and (x.min() < low - cell or x.max() > low + length + cell)
        if outside or np.ptp(x) < (1 - WIDEST_GAP) * length:
            raise InputError(
                f"The initial density has positions from {x.min():.6g} to {x.max():.6g}, but the model's domain runs "
                f"from {low:.6g} to {low + length:.6g}. Give them in the model's unit, across that domain."
            )
