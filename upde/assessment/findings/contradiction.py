"""Which Gaussian draws do the time series contradict, once they are evolved in full?

A rough kernel can make short waves explode. The linearised posterior misses that, as the fitted states hold none.
"""

import torch
from torch import Tensor

from upde.experiments.point import Point

FACTOR, MARGIN = 3.0, 10.0
"""A Gaussian draw loses χ²/2 nats. In any dimension, it hardly ever passes this multiple of its median by so many."""


def are_credible(losses: Tensor, of_estimate: Tensor) -> Tensor:
    """Which of the draws with these losses (count,) the data allow. That is at least half of them."""
    excess = (losses.nan_to_num(torch.inf, torch.inf) - of_estimate).clamp_min(0)
    return excess <= FACTOR * excess.median() + MARGIN


def screen_draws(point: Point, drawn: Tensor) -> Tensor:
    """The same for coefficients (count, k) near the estimate's solved point. The initial states follow them."""
    steps = drawn - point.coordinates
    latents = tuple(
        linear.latents_near(steps, steps.new_zeros(len(steps), linear.latent_count)) for linear in point.linearizations
    )
    losses = point.problem.likelihood(latents).value(point.problem.parametrisation.values(drawn))
    return are_credible(losses, point.problem.likelihood(point.latents).value(point.values))
