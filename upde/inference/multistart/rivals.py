"""The distinct answers among the starts that the data cannot tell apart."""

import numpy as np
import torch

from upde.parameters.layout import Layout

MAX_ANSWERS, MAX_LOOKED_AT = 4, 64
"""Each answer costs a Laplace approximation, and a few show that the answer is not unique."""

DISTINCT = 0.3
"""Starts are distinct answers if some unknown differs by this share of its size, or a scalar by this share."""


def distinct_answers(layout: Layout, weights: np.ndarray, loss: np.ndarray, tied_loss: float) -> list[int]:
    """The best start, and then the best of those that differ from all before them."""
    tied = np.argsort(loss, kind="stable")[: min(max(1, int((loss <= tied_loss).sum())), MAX_LOOKED_AT)]
    values = layout.by_weights.values(layout.model.grid.tensor(weights[tied]))
    chosen = [0]
    for place in range(1, len(tied)):
        if len(chosen) < MAX_ANSWERS and all(differ(layout, values[place], values[other]) for other in chosen):
            chosen.append(place)
    return tied[chosen].tolist()


def differ(layout: Layout, first: torch.Tensor, second: torch.Tensor) -> bool:
    """Whether two vectors of values are distinct answers."""
    tables = [layout.tables(values[None]) for values in (first, second)]
    centres = {function.name: function.term.centre for function in layout.functions}
    for term in layout.terms:
        one, other = (centres.get(term.name, torch.clone)(own[term.name].flatten()) for own in tables)
        if (one - other).norm() > DISTINCT * one.norm().maximum(other.norm()):
            return True
    return False
