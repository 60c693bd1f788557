"""Where a path starts when the background is unknown: with none, or with all that the darkest places show."""

from dataclasses import replace

import torch
from torch import Tensor

from upde.inference.smoothing import Smoothed
from upde.measurement.links import link_of
from upde.parameters.instrument import Background
from upde.parameters.layout import Layout

DARKEST = 0.1
"""The share of a profile that counts as its darkest places. The very least value is mostly noise."""

DIM = 0.02
"""Where a background would leave nothing, this share of the profile's mean remains, so that it has a logarithm."""


def instrument_at_floor(layout: Layout, smoothed: Smoothed) -> Tensor:
    """The values of the optical unknowns, if the darkest places of the dimmest profile hold nothing but background."""
    floor = _amounts(layout, smoothed).quantile(DARKEST, dim=-1).amin(0)
    values = [
        unknown.values_for(floor) if isinstance(unknown, Background) else unknown.centre for unknown in layout.settings
    ]
    return torch.cat([floor[:0], *values])


def less_background(layout: Layout, smoothed: Smoothed, values: Tensor) -> Smoothed:
    """With the levels that remain under the learned background of these values (n,)."""
    background = next((unknown for unknown in layout.settings if isinstance(unknown, Background)), None)
    if background is None:
        return smoothed
    amounts = _amounts(layout, smoothed)
    excess = amounts - background.amount(layout.split(values)[background.name])[:, None]
    typical = excess.mean(-1, keepdim=True).maximum(DIM * amounts.mean(-1, keepdim=True))
    remaining = excess.maximum(amounts.minimum(DIM * typical))
    return replace(smoothed, level=link_of(layout.model).level(remaining).flatten(1))


def _amounts(layout: Layout, smoothed: Smoothed) -> Tensor:
    """(states, species, nodes)."""
    return link_of(layout.model).amount(smoothed.level).unflatten(-1, (layout.model.components, -1))
