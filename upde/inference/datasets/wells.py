"""Whether some wells repeat each other, so that a fit must allow for how replicates differ."""

import numpy as np
import torch

from upde.experiments.level_space import FLAT
from upde.inference.smoothing import Smoothed
from upde.measurement.links import link_of
from upde.models import Model
from upde.parameters.effects import ReplicateEffect
from upde.parameters.layout import Layout
from upde.terms import Function

ALIKE = 0.15
"""Two profiles have one pattern, wherever it lies, if their modes' amplitudes are within this share of each other.

A few percent of κ change them by less, and two states of one model mostly differ by more.
"""


def replicate_effects(layout: Layout, smoothed: Smoothed | None, state_count: int) -> list[ReplicateEffect]:
    """One for each kernel's strength and for each term that is compared, if a named condition has several wells.

    Wells that only look alike get one for each strength that they share, if they have been `smoothed`.
    The `layout` is that of the profiles alone. Any further states, up to `state_count`, belong to no well.
    """
    model = layout.model
    strengths = list(model.amplitudes.values()) if model.interacts() else []
    compared = [model.amplitudes.get(term.name, term.name) for term in layout.compared]
    if np.bincount(layout.well_conditions).max() > 1:
        names = list(dict.fromkeys([*strengths, *compared]))
    elif strengths and smoothed is not None and _any_alike(layout, smoothed):
        names = [name for name in strengths if not model.terms[name].per_condition]
    else:
        names = []
    wells = np.pad(layout.wells, (0, state_count - layout.state_count), constant_values=-1)
    return [ReplicateEffect(name, _table_axes(model, name), wells, model.grid) for name in names]


def _table_axes(model: Model, name: str) -> int:
    term = model.terms[name]
    return term.support(model.grid).dims if isinstance(term, Function) else 0


def _any_alike(layout: Layout, smoothed: Smoothed) -> bool:
    """By each well's last state."""
    model = layout.model
    last = np.flatnonzero(np.diff(layout.wells, append=-1)).tolist()
    patterned = [state for state in last if smoothed.repeats[state * model.components] != FLAT]
    if len(patterned) < 2:
        return False
    amounts = link_of(model).amount(smoothed.level[patterned]).unflatten(-1, (-1, *model.grid.shape))
    modes = model.grid.to_modes(amounts / amounts.abs().mean(model.grid.axes, keepdim=True)).abs()
    patterns = modes.flatten(2)[..., 1:].flatten(1)
    distances = (torch.cdist(patterns, patterns) / patterns.norm(dim=1, keepdim=True)).fill_diagonal_(torch.inf)
    return bool(distances.min() < ALIKE)
