"""Whether some wells repeat each other, so that a fit must allow for how replicates differ."""

import numpy as np
import torch

from upde.experiments.level_space import FLAT
from upde.inference.smoothing import Smoothed
from upde.measurement.links import link_of
from upde.parameters.effects import ReplicateEffect
from upde.parameters.layout import Layout
from upde.terms import Scalar

MAX_WELLS = 96
"""A plate. Each well is one more unknown, so the cost would grow with their number squared."""

ALIKE = 0.15
"""Two profiles have one pattern, wherever it lies, if their modes' amplitudes are within this share of each other.

A few percent of κ change them by less, and two states of one model mostly differ by more.
"""


def wells_of(layout: Layout) -> np.ndarray:
    """Each state's well: a steady profile has its own, and a series has one for all its snapshots."""
    begins = np.ones(layout.state_count, dtype=bool)
    for series in layout.series:
        begins[series.states.start + 1 : series.states.stop] = False
    return begins.cumsum() - 1


def replicate_effects(layout: Layout, smoothed: Smoothed, state_count: int) -> list[ReplicateEffect]:
    """One for each kernel's strength, if there are replicates: as the data name them, or by their looks.

    The `layout` is that of the profiles alone. Any further states, up to `state_count`, belong to no well.
    """
    model = layout.model
    wells = wells_of(layout)
    conditions = layout.conditions
    if not model.interacts() or wells[-1] >= MAX_WELLS:
        return []
    named = conditions.named and wells[-1] >= len(conditions)
    if not (named or _any_alike(layout, smoothed, wells)):
        return []
    strengths = {name: model.terms[name] for name in model.amplitudes.values()}
    free_in_each = {name for name, term in strengths.items() if isinstance(term, Scalar) and term.per_condition}
    wells = np.pad(wells, (0, state_count - len(wells)), constant_values=-1)
    return [ReplicateEffect(name, wells, model.grid) for name in strengths if named or name not in free_in_each]


def _any_alike(layout: Layout, smoothed: Smoothed, wells: np.ndarray) -> bool:
    """By each well's last state."""
    model = layout.model
    last = np.flatnonzero(np.diff(wells, append=-1)).tolist()
    patterned = [state for state in last if smoothed.repeats[state * model.components] != FLAT]
    if len(patterned) < 2:
        return False
    amounts = link_of(model).amount(smoothed.level[patterned]).unflatten(-1, (-1, *model.grid.shape))
    modes = model.grid.to_modes(amounts / amounts.abs().mean(model.grid.axes, keepdim=True)).abs()
    patterns = modes.flatten(2)[..., 1:].flatten(1)
    distances = (torch.cdist(patterns, patterns) / patterns.norm(dim=1, keepdim=True)).fill_diagonal_(torch.inf)
    return bool(distances.min() < ALIKE)
