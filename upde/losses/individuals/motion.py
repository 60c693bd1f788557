"""The scatter of steps about their drift: it tells D, the localisation error, and whether the movement is random."""

from dataclasses import dataclass

import numpy as np

from upde.errors import InputError
from upde.losses.individuals.sightings import Sightings

MARGIN = 3.0
"""Two steps that begin this many of their standard deviations from a side hardly ever bounce off it, or leave."""

LEAST_STEPS = 20
"""Fewer would leave D uncertain by half."""

LEAST_TRACKS = 10
"""From so many on, the tracks' own scatter tells the error of D, which is larger if individuals differ."""


def usable_steps(sightings: Sightings) -> np.ndarray:
    """The rows that begin two steps in sight, clear of the sides. Choosing by where they end would bias them."""
    begins = sightings.lasts(2, in_sight=True)
    box = sightings.box
    spread = np.sqrt(2 * np.square(sightings.steps[begins]).mean()) if begins.any() else 0.0
    usable = begins & box.holds(sightings.points, np.minimum(MARGIN * spread, box.sides / 4))
    if usable.sum() < LEAST_STEPS:
        raise InputError(
            f"Only {usable.sum()} times is an individual seen in three frames in a row, clear of the window's sides. "
            f"Tracks need at least {LEAST_STEPS} such runs. Check data.track and data.time, or set data.kind=positions."
        )
    return usable


@dataclass(frozen=True)
class Motion:
    """On one axis, a step's `variance` about its drift, and its `covariance` with the next step.

    They give `D`, with this relative `error`. `memory` is the correlation of steps that are two apart, which random
    movement lacks, and `memory_error` its standard error.
    """

    variance: float
    covariance: float
    D: float
    error: float
    memory: float
    memory_error: float

    @classmethod
    def of(cls, sightings: Sightings, usable: np.ndarray, drift: np.ndarray) -> "Motion":
        """From the two steps after each `usable` row, and each row's velocity of `drift`."""
        residuals = sightings.steps - sightings.interval * (drift + np.roll(drift, -1, axis=0)) / 2
        begins = np.flatnonzero(usable)
        first = residuals[begins]
        second = residuals[begins + 1]
        squares = ((first**2 + second**2) / 2).mean(1)
        products = (first * second).mean(1)
        variance, covariance = float(squares.mean()), float(products.mean())
        # Localisation error adds to the variance twice what it takes from the covariance (Vestergaard et al., 2014).
        spread = variance / 2 + covariance
        error = np.sqrt((1.5 * variance**2 + 4 * variance * covariance + 4 * covariance**2) / first.size)
        error = max(error, _error_by_track(sightings, begins, squares / 2 + products))
        if not spread > 2 * error:
            raise InputError(
                "The individuals do not move by more than their positions scatter, so their steps show no forces. "
                "Check that data.track names their identities, keep fewer frames, or set data.kind=positions."
            )
        longer = np.flatnonzero(usable & sightings.lasts(3, in_sight=True))
        echoes = residuals[longer] * residuals[longer + 2] / variance
        count = max(echoes.size, 1)
        memory_error = np.sqrt((1 + 2 * (covariance / variance) ** 2) / count)
        return cls(
            variance, covariance, spread / sightings.interval, error / spread, echoes.sum() / count, memory_error
        )

    @property
    def blur(self) -> float:
        """By about so much the distance of two individuals changes in one step. Steps show nothing finer."""
        return (2 * self.variance) ** 0.5

    @property
    def travel(self) -> float:
        """The same without the localisation error."""
        return (2 * (self.variance + 2 * self.covariance)) ** 0.5

    @property
    def localisation(self) -> float:
        """The standard deviation of a position's error. A long exposure hides some of it."""
        return max(-self.covariance, 0) ** 0.5


def _error_by_track(sightings: Sightings, begins: np.ndarray, terms: np.ndarray) -> float:
    """The standard error of the mean of these terms, if only different tracks are independent."""
    tracks = np.unique(np.r_[0, np.cumsum(~sightings.goes_on)][begins], return_inverse=True)[1]
    sums = np.bincount(tracks, terms - terms.mean())
    return float(np.linalg.norm(sums)) / len(terms) if len(sums) >= LEAST_TRACKS else 0.0
