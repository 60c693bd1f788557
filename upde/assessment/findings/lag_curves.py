"""The mean squared displacement and the velocity autocorrelation of tracks, beside those of their fitted movement."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

from upde.assessment.movement import LagCurve
from upde.losses.individuals.motion import Motion
from upde.losses.individuals.sightings import Sightings

LEAST_LAGS, MOST_LAGS, PERSISTENCE_TIMES = 10, 60, 5
"""The curves span so many persistence times, after which under 1% of a velocity is left, within these limits."""

LEAST_TERMS = 10
"""A curve ends where fewer rows have such a lag."""


def squared_displacement(sightings: Sightings, motion: Motion) -> LagCurve:
    """From one frame apart on."""
    lags = np.arange(1, _count(motion) + 1)
    unwrapped = np.cumsum(sightings.steps, axis=0) - sightings.steps
    covariances = toeplitz(_step_correlation(motion, len(lags)))
    expected = np.array([covariances[:lag, :lag].sum() for lag in lags])

    def terms(rows: np.ndarray, lag: int) -> np.ndarray:
        return np.square(unwrapped[rows + lag] - unwrapped[rows]).sum(1)

    return _curve(sightings, sightings.seen, lags, terms, expected)


def velocity_correlation(sightings: Sightings, motion: Motion) -> LagCurve:
    """The mean product of two velocities of one track, each being a step over the time between frames."""
    lags = np.arange(_count(motion))
    velocities = sightings.steps / motion.interval

    def terms(rows: np.ndarray, lag: int) -> np.ndarray:
        return (velocities[rows] * velocities[rows + lag]).sum(1)

    expected = _step_correlation(motion, len(lags)) / motion.interval**2
    return _curve(sightings, sightings.lasts(1, in_sight=True), lags, terms, expected)


def _count(motion: Motion) -> int:
    return int(np.clip(PERSISTENCE_TIMES * motion.law.persistence, LEAST_LAGS, MOST_LAGS))


def _step_correlation(motion: Motion, lags: int) -> np.ndarray:
    """The expected scalar product of two steps."""
    kind_of_axis = [0, 0, 1][: len(motion.drift)]
    return motion.law.autocovariance(lags)[kind_of_axis].sum(0) + motion.drift @ motion.drift


def _curve(
    sightings: Sightings,
    usable: np.ndarray,
    lags: np.ndarray,
    terms: Callable[[np.ndarray, int], np.ndarray],
    expected: np.ndarray,
) -> LagCurve:
    """The mean of the `terms` over all `usable` rows of a track that are each lag apart. Tracks are independent."""
    tracks = sightings.track_numbers
    usable = usable & sightings.is_subject
    means, errors = [], []
    for lag in lags:
        end = max(len(tracks) - lag, 0)
        rows = np.flatnonzero(usable[:end] & usable[lag:] & (tracks[:end] == tracks[lag:]))
        if len(rows) < LEAST_TERMS:
            break
        values = terms(rows, lag)
        means.append(values.mean())
        errors.append(np.linalg.norm(np.bincount(tracks[rows], values - values.mean())) / len(rows))
    return LagCurve(lags[: len(means)] * sightings.interval, np.array(means), np.array(errors), expected[: len(means)])
