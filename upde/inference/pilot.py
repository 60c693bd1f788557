"""Find the limits of a function whose arguments hang on the fit, such as one of a hidden species, by a rough fit."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor
from torch.linalg import LinAlgError

from upde import progress
from upde.errors import ConvergenceError
from upde.experiments.point import Point
from upde.experiments.problem import Problem, all_levels
from upde.experiments.readings import SeriesOfReadings
from upde.inference.continuation.path import ContinuationPath
from upde.models.calibration import argument_limits
from upde.models.probing import arguments_of_responses
from upde.parameters.layout import Layout
from upde.terms.response import Limits
from upde.terms.tables import Tables, at_time

MOMENTS = 33
"""Evenly spaced times that stand for a whole series of readings."""


def fitted_states(layout: Layout, point: Point) -> tuple[Tensor, Tables]:
    """All states (1, states, *state_shape) of a solved point, with their tables at their times."""
    model, grid = layout.model, layout.model.grid
    if not (readings := point.select(SeriesOfReadings)):
        states = model.decode(all_levels(point.latents).unflatten(-1, model.state_shape))
        return states[None], at_time(layout.tables(point.values), layout.times[None])
    times = [grid.tensor(np.linspace(series.start_time, series.end_time, MOMENTS)) for series, _ in readings]
    pairs = list(zip(readings, times, strict=True))
    states = torch.cat([series.forward.trajectory(point.values, latent.initial, at) for (series, latent), at in pairs])
    tables = {
        name: table.repeat_interleave(MOMENTS, dim=1) if table.shape[1] > 1 else table
        for name, table in layout.tables(point.values).items()
    }
    all_times = torch.cat([at.repeat(len(series.prior_factors)) for (series, _), at in pairs])
    return states.flatten(0, 1)[None], at_time(tables, all_times[None])


@progress.phase("Finding the range of each function")
def pilot_limits(layout: Layout, problem: Problem, movable: Collection[str]) -> tuple[dict[str, Limits], bool]:
    """The limits of the `movable` functions after the loose half of a path, and whether the old ones held the fit."""
    model = layout.model
    assert model.scales is not None
    try:
        point = ContinuationPath(layout, problem, symmetric=True, adapts=False).loose_half().point.solve()
    except (ConvergenceError, LinAlgError):  # The fit itself will say what is wrong.
        return {}, True
    states, tables = fitted_states(layout, point)
    arguments = arguments_of_responses(model, states, tables)
    held = all(model.terms[name].holds(arguments[name].values) for name in movable)  # type: ignore[operator]
    limits = argument_limits(model, states, tables, movable)
    return {name: limits[name] for name in movable}, held
