"""The distinct answers among the starts that the data cannot tell apart."""

import numpy as np
import torch
from torch import Tensor

from upde.bayes.posterior import Mode, Posterior
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Family

MAX_ANSWERS, MAX_LOOKED_AT = 4, 64
"""Each answer costs a Laplace approximation, and a few show that the answer is not unique."""

DISTINCT = 0.3
"""Starts are distinct answers if some unknown differs by this share of its size, or a scalar by this share."""

IDENTICAL = 0.01
"""Within this share, two starts have found the same functions."""

CLOSE_BEHIND = 3.0
"""A mode whose evidence is within this many nats of the best one's explains the data almost as well."""


def distinct_answers(layout: Layout, weights: np.ndarray, loss: np.ndarray, tied_loss: float) -> list[int]:
    """The start to report, and then the best of those that differ from all before them."""
    tied = np.argsort(loss, kind="stable")[: min(max(1, int((loss <= tied_loss).sum())), MAX_LOOKED_AT)]
    values = layout.by_weights.values(layout.model.grid.tensor(weights[tied]))
    chosen = [_as_given(layout, layout.model.grid.tensor(weights[tied]), values)]
    for place in range(len(tied)):
        if len(chosen) < MAX_ANSWERS and all(differ(layout, values[place], values[other]) for other in chosen):
            chosen.append(place)
    return tied[chosen].tolist()


def _as_given(layout: Layout, weights: Tensor, values: Tensor) -> int:
    """The first, unless another has the same functions with parameters much nearer to those that the user gave.

    A width that enters squared, for example, fits as well with the other sign.
    """
    distances = weights.new_zeros(len(weights))
    for unknown, share in zip(layout.unknowns, layout.by_weights.split(weights), strict=True):
        if isinstance(unknown, Family):
            strides = share.new_tensor([parameter.stride for parameter in unknown.parameters])
            distances += ((share - unknown.centre) / strides).square().sum(-1)
    nearer = (distances < distances[0] - 1).nonzero()[:, 0].tolist()
    return next((place for place in nearer if not differ(layout, values[0], values[place], IDENTICAL)), 0)


def differ(layout: Layout, first: Tensor, second: Tensor, share: float = DISTINCT) -> bool:
    """Whether two vectors of values differ by this share."""
    tables = [layout.tables(values[None]) for values in (first, second)]
    centres = {function.name: function.term.centre for function in layout.functions}
    for term in layout.terms:
        one, other = (centres.get(term.name, torch.clone)(of_member[term.name].flatten()) for of_member in tables)
        if (one - other).norm() > share * one.norm().maximum(other.norm()):
            return True
    return False


def distinct_modes(posterior: Posterior) -> list[Mode]:
    """The first mode, and those that fit almost as well and differ from all before them.

    Modes under other blurs continue the first, and do not count.
    """
    layout, modes = posterior.layout, posterior.modes
    values = layout.by_coefficients.values(torch.stack([mode.coefficients for mode in modes]))
    blurs = layout.instrument(values).get("blur", values.new_zeros(1)).expand(len(values), 1)
    chosen = [0]
    for place, mode in enumerate(modes):
        is_close = modes[0].evidence - mode.evidence < CLOSE_BEHIND and blurs[place] == blurs[0]
        if is_close and all(differ(layout, values[other], values[place]) for other in chosen):
            chosen.append(place)
    return [modes[place] for place in chosen]
