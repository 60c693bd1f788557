"""A positive part with a rounded corner. Unlike an exponential, it can fall from a plateau to nothing within a cell."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

CORNER = 0.1
"""Below about this, the result decays exponentially, as the foot of a front does."""

STRAIGHT, DEEPEST = 40.0, 600.0
"""So many corners above 0 it equals its argument to rounding, and so many below, it would soon underflow."""


def soft_positive(x: Tensor) -> Tensor:
    """About x above the corner."""
    return CORNER * softplus((x / CORNER).clamp_min(-DEEPEST), threshold=STRAIGHT)


def soft_slope(y: Tensor) -> Tensor:
    """Its derivative where its value is y."""
    return -torch.expm1(-y / CORNER)


def soft_inverse(y: Tensor) -> Tensor:
    """The argument at which its value is y."""
    return y + CORNER * soft_slope(y).log().nan_to_num(-DEEPEST).clamp_min(-DEEPEST)
