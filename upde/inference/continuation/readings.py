"""The stages of a path that only readings need. They show no states, so every stage follows whole trajectories.

The path begins under a generous noise, with a scan of each unknown's size. It fits the first part of the series, then
more and more of them, and last lowers the noise to what the residuals show.
"""

import math
from dataclasses import replace

import torch

from upde.bayes.gaussian import nearest_white
from upde.errors import ConvergenceError
from upde.experiments.noise import noise_differs, refit_level
from upde.experiments.point import Point
from upde.experiments.readings import SeriesOfReadings
from upde.inference import settings
from upde.inference.continuation.shooting import choose_initial_priors
from upde.inference.descent import adapt_prior, descend
from upde.parameters.layout import Layout
from upde.parameters.unknowns import LearnedFunction

SHIFTS = (1.5, -1.5, 3.0, -3.0)
"""Of a positive unknown's logarithm. The balance of terms is rarely off by more, and a signal that has not arrived
gives no gradient.
"""
HORIZONS = (0.25, 0.5, 1.0)
"""The shares of the duration. Over a short one, even a poor model stays in phase with an oscillation."""


def approach_readings(layout: Layout, point: Point) -> Point:
    """From the centre of the prior to trajectories that lie near the readings."""
    point = _scan_sizes(layout, point)
    for horizon in HORIZONS:
        series = point.problem.select(SeriesOfReadings)
        point = point.substitute({old: replace(old, horizon=horizon) for old in series}).plan_steps()
        point = descend(point, settings.LOOSE_STEPS)
    return point.plan_steps()


def fit_readings_noise(point: Point, *, adapts: bool) -> Point:
    """Estimate the noise and descend under it, in turn. With `adapts`, the evidence chooses the prior in between."""
    for _ in range(settings.NOISE_ROUNDS):
        point = point.solve()
        refitted = refit_level(point, point.laplace.freedom)
        if not noise_differs(point.problem, refitted.problem):
            break
        point = choose_initial_priors(refitted.plan_steps()).solve()
        point = descend(adapt_prior(point) if adapts else point, settings.LOOSE_STEPS)
    return point.plan_steps()


def _scan_sizes(layout: Layout, point: Point) -> Point:
    """Shift each learned term in turn, by the same amount at all its nodes, and keep what lowers the loss most."""
    problem, directions = point.problem, point.directions
    best = _try(point)
    for place, term in enumerate(layout.terms):
        if isinstance(term, LearnedFunction) and term.term.centred:
            continue
        step = torch.zeros_like(point.coordinates)
        along = directions[place][0]
        problem.parametrisation.split(step)[place].copy_(
            torch.ones_like(along[0]) @ torch.linalg.pinv(along, rtol=1e-6)
        )
        origin = (best or point).coordinates
        whites = (nearest_white(problem.prior.factor, origin + shift * step) for shift in SHIFTS)
        trials = [best, *(_try(Point.at(problem, white, point.latents)) for white in whites)]
        best = min(filter(None, trials), key=lambda trial: trial.loss, default=None)
    if best is None or math.isinf(best.loss):
        raise ConvergenceError(
            "The equation cannot be evolved at any size of its unknowns. It may blow up, or divide by 0."
        )
    return best


def _try(point: Point) -> Point | None:
    try:
        return point.plan_steps().solve()
    except ConvergenceError:
        return None
