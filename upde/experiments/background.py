"""The smoothed levels that remain once a background is taken away."""

from torch import Tensor

from upde.measurement.links import link_of
from upde.parameters.layout import Layout

DIM = 0.02
"""Where a background would leave nothing, this share of the profile's mean remains, so that it has a logarithm."""


def subtract_background(layout: Layout, smoothed: Tensor, values: Tensor) -> Tensor:
    """The smoothed levels (states, size) that remain under the learned background of these values (n,)."""
    if (background := layout.background) is None:
        return smoothed
    amounts = amounts_by_species(layout, smoothed)
    excess = amounts - background.amount(layout.split(values)[background.name])[:, None]
    typical = excess.mean(-1, keepdim=True).maximum(DIM * amounts.mean(-1, keepdim=True))
    remaining = excess.maximum(amounts.minimum(DIM * typical))
    return link_of(layout.model).level(remaining).flatten(1)


def amounts_by_species(layout: Layout, levels: Tensor) -> Tensor:
    """The amounts (states, species, nodes) that have these levels."""
    return link_of(layout.model).amount(levels).unflatten(-1, (layout.model.components, -1))
