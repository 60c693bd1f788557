"""Some paths assume no background at first. The others set it to the lowest smoothed intensity."""

import torch
from torch import Tensor

from upde.experiments.background import amounts_by_species
from upde.experiments.problem import Problem
from upde.experiments.profiles import ProfileExperiment
from upde.parameters.layout import Layout

DARKEST = 0.1
"""The share of a profile that counts as its darkest places. The very least value is mostly noise."""


def instrument_at_floor(layout: Layout, problem: Problem) -> Tensor | None:
    """The values of the instrument's settings, if the darkest places of the dimmest profile show only background.

    That is None if no background is learned.
    """
    if (background := layout.background) is None:
        return None
    smoothed = torch.cat([experiment.smoothed for experiment in problem.select(ProfileExperiment)])
    floor = background.values_for(amounts_by_species(layout, smoothed).quantile(DARKEST, dim=-1).amin(0))
    return torch.cat([floor if setting is background else setting.centre for setting in layout.settings])
