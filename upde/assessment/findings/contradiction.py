"""Which Gaussian draws do the data contradict, once the equation is solved in full?

A rough kernel can make short waves explode. The linearised posterior misses that, as the fitted states hold none.
"""

from functools import partial

import torch
from torch import Tensor

from upde.bayes.posterior import Screen
from upde.experiments.measured import EvolvedExperiment
from upde.experiments.point import Point
from upde.experiments.steady import SteadyProfiles
from upde.inference.blurs import without_idle_blur
from upde.parameters.layout import Layout

FACTOR, MARGIN = 3.0, 10.0
"""A Gaussian draw loses χ²/2 nats. In any dimension, it hardly ever passes this multiple of its median by so many."""


def are_credible(losses: Tensor, of_estimate: Tensor) -> Tensor:
    """Which of the draws with these losses (count,) the data allow. That is at least half of them."""
    excess = (losses.nan_to_num(torch.inf, torch.inf) - of_estimate).clamp_min(0)
    return excess <= FACTOR * excess.median() + MARGIN


def screen_of(layout: Layout, point: Point) -> Screen | None:
    """The screen for draws near the estimate's solved point. Only a model with a kernel needs one.

    Steady states on a plane, or very many, would take longer to solve for than the whole fit.
    """
    affordable = bool(point.select(EvolvedExperiment)) or (bool(point.select(SteadyProfiles)) and not layout.costly)
    return partial(_screen, layout, point) if layout.model.interacts() and affordable else None


def _screen(layout: Layout, point: Point, centre: Tensor, drawn: Tensor) -> Tensor:
    """Any initial states follow the draws to first order."""
    drawn = without_idle_blur(layout, centre, drawn)
    steps = drawn - point.coordinates
    latents = tuple(
        linear.latents_near(steps, steps.new_zeros(len(steps), linear.latent_count)) for linear in point.linearizations
    )
    losses = point.problem.likelihood(latents).value(point.problem.parametrisation.values(drawn))
    return are_credible(losses, point.problem.likelihood(point.latents).value(point.values))
