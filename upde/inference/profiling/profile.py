"""Walk a scalar away from its best value in both directions, until the likelihood has fallen plainly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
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
"""A walk also ends after so many tries, or this many spreads of the prior away: for a size, at a factor of 1,800."""


@dataclass(frozen=True)
class ProfileLikelihood:
    """The best `log_likelihood` with the scalar `name` held at each of some ascending `values`. Its greatest is 0.

    It belongs to one `condition`, if the scalar differs between them.
    """

    name: str
    condition: str
    values: np.ndarray
    log_likelihood: np.ndarray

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
        points = [*reversed(list(_walk(layout, best, scalar, -1))), best, *_walk(layout, best, scalar, 1)]
    values = np.array([scalar.value(scalar.position(point.coordinates)) for point in points])
    losses = np.array([_penalised_loss(layout, point) for point in points])
    order = np.argsort(values, kind="stable")
    return ProfileLikelihood(scalar.name, scalar.condition, values[order], (losses.min() - losses)[order])


def _penalised_loss(layout: Layout, point: Point) -> float:
    """The loss without the priors of the equation's scalars and families.

    Those of free functions stay, since such a function could otherwise follow the noise.
    """
    shares = layout.by_coefficients.split(point.coordinates)
    white = [
        share / share.new_tensor([parameter.spread for parameter in term.parameters])
        for term, share in zip(layout.terms, shares, strict=False)
        if isinstance(term, Parametric)
    ]
    return point.loss - sum(float(one.square().sum()) for one in white) / 2


def _walk(layout: Layout, best: Point, scalar: HeldScalar, direction: int) -> Iterator[Point]:
    """The best points at successive positions. A step at which the model has no solution is tried again, shorter."""

    def ceilings(position: float, coefficients: Tensor) -> list[Ceiling]:
        return [*layout.ceilings_of_coefficients(coefficients), scalar.ceiling(coefficients[0], position)]

    start, least = scalar.position(best.coordinates), _penalised_loss(layout, best)
    point, position, deviations = best, start, 0.0
    step = STRIDE * _standard_deviation(best, scalar)
    for _ in range(MOST_STEPS):
        try:
            moved = descend_within(point, partial(ceilings, position + direction * step), settings.EXACT_STEPS)
            fall = _penalised_loss(layout, moved) - least
        except (ConvergenceError, LinAlgError):
            fall = math.inf
        advance = math.sqrt(2 * max(fall, 0)) - deviations
        if advance > 3 * STRIDE:
            step /= 3
            continue
        yield (point := moved)
        position, deviations = position + direction * step, deviations + advance
        if fall > PLAIN_FALL or abs(position - start) > FARTHEST * scalar.spread:
            return
        step = min(step * STRIDE / max(advance, STRIDE / 2), scalar.spread / 4)


def _standard_deviation(point: Point, scalar: HeldScalar) -> float:
    """That of the position by Laplace's approximation, or at most half that of its prior."""
    heights, slopes = scalar.ceiling(point.coordinates, scalar.position(point.coordinates))
    gradient = slopes[0, :, heights.argmax()] @ point.laplace.factor
    white = torch.linalg.solve_triangular(point.laplace.lower, gradient[:, None], upper=False)
    return min(float(white.norm()), scalar.spread / 2)
