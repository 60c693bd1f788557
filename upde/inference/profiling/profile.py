"""Walk a scalar away from its best value in both directions, until the likelihood has fallen plainly.

The walk is in the scalar's *position*, such as its logarithm: see `scalars.py`. It is held there by a `Ceiling`: the
equality constraint that the greatest of some heights is 1. A kernel's κ has many heights, and any other scalar one.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.linalg import LinAlgError

from upde import progress
from upde.errors import ConvergenceError
from upde.experiments.point import Point
from upde.inference import settings
from upde.inference.descent import descend_within
from upde.inference.profiling.scalars import HeldScalar
from upde.numerics.ceilings import Ceiling
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Parametric

THRESHOLD = 1.92
"""By Wilks' theorem, a 95% interval holds the values at which the log likelihood has fallen by less than this."""

PLAIN_FALL = 4.0
"""A walk ends once it has fallen by so much, which shows the curve well beyond the interval."""

STRIDE = 0.5
"""The aim for each step, in standard deviations. A quadratic fall then takes six steps on each side."""

MOST_STEPS, FARTHEST = 24, 2.5
"""A walk also ends after so many tries, or so many standard deviations of the scalar's prior away.

A positive scalar's logarithm has a standard deviation of 3, so its walk ends at a factor of 1,800.
"""

CLIFF = 0.1
"""A fall that stays sudden over this share of the first step is real."""


@dataclass(frozen=True)
class ProfileLikelihood:
    """The best `log_likelihood` with the scalar `name` held at each of some ascending `values`. Its greatest is 0.

    It belongs to one `condition`, if the scalar differs between them. Below and above, it may be `cut_short`, because
    the model could not be fitted any further.
    """

    name: str
    condition: str
    values: np.ndarray
    log_likelihood: np.ndarray
    cut_short: tuple[bool, bool]

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The 95% interval. An end is None if the profile has not fallen far enough on that side."""
        roots = np.sqrt(-self.log_likelihood)  # That is nearly linear in the value, and so interpolates well.
        inside = np.flatnonzero(roots < THRESHOLD**0.5)

        def end(last: int, beyond: int) -> float | None:
            if not 0 <= beyond < len(roots):
                return None
            return float(np.interp(THRESHOLD**0.5, roots[[last, beyond]], self.values[[last, beyond]]))

        return end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)


def profile(layout: Layout, mode: Point, scalar: HeldScalar) -> ProfileLikelihood:
    """From the solved point at the posterior's mode."""
    with progress.phase(f"Profiling {scalar.name}"):
        best = descend_within(mode, layout.ceilings_of_coefficients, settings.EXACT_STEPS)
        below, above = (_walk(layout, best, scalar, direction) for direction in (-1, 1))
    points = [*reversed(below.points), best, *above.points]
    values = np.array([scalar.value(scalar.position(point.coordinates)) for point in points])
    losses = np.array([_penalised_loss(layout, point) for point in points])
    order = np.argsort(values, kind="stable")
    cut_short = (below.cut_short, above.cut_short)
    return ProfileLikelihood(scalar.name, scalar.condition, values[order], (losses.min() - losses)[order], cut_short)


def _penalised_loss(layout: Layout, point: Point) -> float:
    """The loss without the priors of the equation's scalars and families.

    They are wide, and serve in the refits only to keep what the data leave open from running away.
    Those of free functions stay, since such a function could otherwise follow the noise.
    """
    shares = layout.by_coefficients.split(point.coordinates)
    white = [
        share / share.new_tensor([parameter.spread for parameter in term.parameters])
        for term, share in zip(layout.terms, shares, strict=False)
        if isinstance(term, Parametric)
    ]
    return point.loss - sum(float(one.square().sum()) for one in white) / 2


class _Walk(NamedTuple):
    points: list[Point]
    cut_short: bool


def _walk(layout: Layout, best: Point, scalar: HeldScalar, direction: int) -> _Walk:
    """The best points at successive positions. A step at which the model has no solution is tried again, shorter."""

    def ceilings(position: float, coefficients: Tensor) -> list[Ceiling]:
        return [*layout.ceilings_of_coefficients(coefficients), scalar.ceiling(coefficients[0], position)]

    start, least = scalar.position(best.coordinates), _penalised_loss(layout, best)
    points, position, deviations = [best], start, 0.0
    step = first_step = STRIDE * _standard_deviation(best, scalar)
    for _ in range(MOST_STEPS):
        try:
            moved = descend_within(points[-1], partial(ceilings, position + direction * step), settings.EXACT_STEPS)
            fall = _penalised_loss(layout, moved) - least
        except (ConvergenceError, LinAlgError):
            fall = math.inf
        advance = math.sqrt(2 * max(fall, 0)) - deviations  # In standard deviations, as for a quadratic fall.
        if math.isinf(fall) or (advance > 3 * STRIDE and step > CLIFF * first_step):
            step /= 3
            continue
        points.append(moved)
        position, deviations = position + direction * step, deviations + advance
        if fall > PLAIN_FALL or abs(position - start) > FARTHEST * scalar.spread:
            return _Walk(points[1:], cut_short=False)
        step = min(step * STRIDE / max(advance, STRIDE / 2), scalar.spread / 4)
    return _Walk(points[1:], cut_short=True)


def _standard_deviation(point: Point, scalar: HeldScalar) -> float:
    """That of the position by Laplace's approximation, or at most half that of its prior."""
    heights, slopes = scalar.ceiling(point.coordinates, scalar.position(point.coordinates))
    of_position = slopes[0, :, heights.argmax()]
    return min(float((of_position @ point.laplace.spread).norm()), scalar.spread / 2)
