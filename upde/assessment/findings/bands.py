"""95% bands and intervals from draws."""

import math

import torch
from torch import Tensor

from upde.numerics.sorting import sorted_rows

FLOOR = 2e-3
"""The share of a size by which every band and interval is widened, for the grid's and the network's own error."""

NORMAL_QUANTILE = 1.96
"""So many standard deviations hold a normal variable with 95% probability."""

MULTIPLES = (NORMAL_QUANTILE, 3.5)
"""The multiples that hold one normal variable, and a hundred independent ones at once.

A curve lies between the two. A few draws from a rough prior would ask for more, where the others barely vary.
"""

SIGN_LEVEL = 0.0025
"""The share of draws that may have the other sign: 5% over two signs and about ten independent places."""


def _central(draws: Tensor) -> tuple[Tensor, Tensor]:
    """At each point, the two ends of the draws' central 95%."""
    ordered = sorted_rows(draws.T).T
    low, high = (ordered[round(share * (len(draws) - 1))] for share in (0.025, 0.975))
    return low, high


def beyond_draws(estimate: Tensor, draws: Tensor) -> Tensor:
    """How far a curve lies outside the central 95% of the draws, at each point."""
    return estimate - estimate.clamp(*_central(draws))


def _holding(estimate: Tensor, draws: Tensor, floor: Tensor) -> Tensor:
    """The central 95% of the draws (2, points), extended to hold the estimate, and then by `floor` on each side."""
    low, high = _central(draws)
    return torch.stack([low.minimum(estimate) - floor, high.maximum(estimate) + floor])


def band(estimate: Tensor, draws: Tensor, size: float) -> Tensor:
    """The pointwise band (2, points) of a curve of this size."""
    return _holding(estimate, draws, estimate.new_tensor(FLOOR * size))


def parameter_interval(estimate: Tensor, draws: Tensor) -> tuple[float, float]:
    """The interval of a number of either sign."""
    low, high = _holding(estimate.view(1), draws[:, None], FLOOR * estimate.abs())
    return float(low), float(high)


def ratio_interval(estimate: Tensor, draws: Tensor) -> tuple[float, float]:
    """The interval of a positive ratio. That of its reciprocal has the reciprocal ends."""
    low, high = _holding(estimate.log().view(1), draws.log()[:, None], estimate.new_tensor(FLOOR)).exp()
    return float(low), float(high)


def differs_from_zero(estimate: Tensor, draws: Tensor, size: Tensor | float = 1.0) -> Tensor:
    """The points at which zero lies outside a band that holds a whole curve with 95% probability.

    That band is a multiple of the pointwise one, which is at least as wide as the floor of a function of this `size`.
    """
    low, high = _central(draws)
    middle = draws.median(0).values
    deviation = ((high - low) / (2 * NORMAL_QUANTILE)).clamp_min(FLOOR * size)
    multiple = ((draws - middle).abs() / deviation).amax(-1).quantile(0.95).clamp(*MULTIPLES)
    return estimate.abs().minimum(middle.abs()) > multiple * deviation


def keeps_its_sign(estimate: Tensor, draws: Tensor, size: float) -> Tensor:
    """The same where the draws have long tails on one side, so that their standard deviation misleads."""
    return (draws * estimate.sign() < FLOOR * size).double().mean(0) < SIGN_LEVEL


def strength_interval(estimate: Tensor, draws: Tensor) -> tuple[float, float]:
    """The interval of a kernel's κ. That hangs on the kernel's maximum, which roughness raises in every draw.

    So on a logarithmic scale, it reaches at least as far below the estimate as above.
    """
    low, high = parameter_interval(estimate, draws)
    return max(min(low, float(estimate) ** 2 / high), 0.0) if high > 0 else 0.0, high


def fieller(above: float, below: float) -> tuple[float, float]:
    """Fieller's interval of a ratio, in multiples of it, from the squared relative margins of its two numbers.

    It holds the f with (1 − f)² ≤ `above` + f² `below`. So it excludes the ratio 1 just where Student's test tells the
    numbers apart. Unlike an interval of logarithms, it keeps a tight upper end where the number above nearly vanishes.
    """
    root = math.sqrt(max(above + below - above * below, 0))
    return (1 - above) / (1 + root), (1 + root) / (1 - below) if below < 1 else math.inf
