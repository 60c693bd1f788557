"""The persistence, the speed and the drift of tracks, with their intervals and their contrasts."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from upde.assessment.answers import Contrast, Range
from upde.assessment.findings.bands import NORMAL_QUANTILE, fieller
from upde.assessment.findings.lag_curves import squared_displacement, velocity_correlation
from upde.assessment.movement import Movement
from upde.experiments.tracks import Tracks
from upde.inference.datasets.individuals import Individuals
from upde.losses.individuals.motion import Motion

LOG_PERSISTENCE, LOG_SPEED = np.array([0, 1.0]), np.array([0.5, -0.5])
"""Up to a constant, these are their logarithms as combinations of log D and log τ."""


def movements(individuals: Individuals) -> tuple[Movement, ...]:
    """One for each cohort of tracks."""
    return tuple(_movement(individuals, cohort) for cohort in individuals.tracks)


def _movement(individuals: Individuals, cohort: Tracks) -> Movement:
    motion, types = cohort.motion, individuals.data.type_names
    persistence, speed = _persistence(motion), _speed(motion)
    drift = motion.drift / motion.interval
    drift_interval = None
    if motion.given_drift is None:
        margins = NORMAL_QUANTILE * motion.drift_errors / motion.interval
        drift_interval = tuple(zip((drift - margins).tolist(), (drift + margins).tolist(), strict=True))
    conditions = {_condition(individuals, other) for other in individuals.tracks}
    return Movement(
        type=types[cohort.felt_terms.own] if types else "",
        condition=individuals.layout.conditions.names[_condition(individuals, cohort)] * (len(conditions) > 1),
        frame_interval=motion.interval,
        rate=str(cohort.felt_terms.rate),
        persistence=persistence.value,
        persistence_interval=persistence.interval,
        speed=speed and speed.value,
        speed_interval=speed and speed.interval,
        drift=tuple(drift.tolist()),
        drift_interval=drift_interval,
        drifts=motion.drifts,
        squared_displacement=squared_displacement(cohort.sightings, motion),
        velocity_correlation=velocity_correlation(cohort.sightings, motion),
    )


def _condition(individuals: Individuals, cohort: Tracks) -> int:
    return int(individuals.layout.conditions.groups[cohort.state])


class _Size(NamedTuple):
    """A `value` that is not negative, its `interval` unless it was given, and each movie's own relative departure."""

    value: float
    interval: Range | None
    departures: np.ndarray

    @property
    def relative_margin(self) -> float:
        """Half of the interval over the value, or Student's from the scatter of the movies if that is larger."""
        assert self.interval is not None
        margin = (self.interval[1] - self.interval[0]) / (2 * self.value)
        if (count := len(self.departures)) < 2:
            return margin
        return max(margin, float(stdtrit(count - 1, 0.975) * self.departures.std(ddof=1) / count**0.5))


def _of_law(motion: Motion, value: float, combination: np.ndarray) -> _Size:
    factor = math.exp(NORMAL_QUANTILE * (combination @ motion.covariance[:2, :2] @ combination) ** 0.5)
    departures = [(movie.parameters - motion.law.parameters)[:2] @ combination for movie in motion.movies]
    return _Size(value, (value / factor, value * factor), np.array(departures))


def _persistence(motion: Motion) -> _Size:
    value, alike = motion.law.persistence * motion.interval, np.zeros(len(motion.movies))
    if motion.persistence_is_given:
        return _Size(value, None, alike)
    if not value:
        return _Size(0.0, (0.0, motion.persistence_limit * motion.interval), alike)
    return _of_law(motion, value, LOG_PERSISTENCE)


def _speed(motion: Motion) -> _Size | None:
    if not motion.law.persistence:
        return None
    return _of_law(
        motion, (len(motion.drift) * motion.law.D / motion.law.persistence) ** 0.5 / motion.interval, LOG_SPEED
    )


def _drift_speed(motion: Motion) -> _Size | None:
    """Each movie's drift counts along the direction of the mean."""
    if motion.given_drift is not None:
        return None
    size = float(np.linalg.norm(motion.drift))
    margin = NORMAL_QUANTILE * float(motion.drift_errors.max())
    departures = np.array([movie.drift @ motion.drift / size**2 - 1 for movie in motion.movies])
    return _Size(
        size / motion.interval, ((size - margin) / motion.interval, (size + margin) / motion.interval), departures
    )


def movement_contrasts(individuals: Individuals) -> tuple[Contrast, ...]:
    """For each type, each condition against the reference. Of several frame rates, that with the most rows counts."""
    by_size = sorted(individuals.tracks, key=lambda cohort: cohort.sightings.subjects)
    cohorts = {(_condition(individuals, cohort), cohort.felt_terms.own): cohort for cohort in by_size}
    names = individuals.layout.conditions.names
    contrasts = []
    for (place, own), cohort in sorted(cohorts.items()):
        if place and (reference := cohorts.get((0, own))):
            suffix = str(cohort.felt_terms.rate).removeprefix("D")
            for name, sizes in _comparable([cohort.motion, reference.motion]):
                contrasts.append(_contrast(name + suffix, names[place], names[0], *sizes))
    return tuple(contrasts)


def _comparable(motions: Sequence[Motion]) -> Iterator[tuple[str, list[_Size]]]:
    """Each quantity that was learned for both, and is detected in either."""
    persists, drifts = any(motion.law.persistence for motion in motions), any(motion.drifts for motion in motions)
    measures = {"persistence": (_persistence, persists), "speed": (_speed, persists), "drift": (_drift_speed, drifts)}
    for name, (measure, is_detected) in measures.items():
        sizes = [size for size in map(measure, motions) if size is not None and size.interval is not None]
        if is_detected and len(sizes) == len(motions):
            yield name, sizes


def _contrast(name: str, condition: str, reference: str, treated: _Size, untreated: _Size) -> Contrast:
    """Where one of the two is not detected, its upper limit bounds the ratio."""
    assert treated.interval is not None
    assert untreated.interval is not None
    if not untreated.value:
        ratio, ends = math.inf, (treated.value / (1 + treated.relative_margin) / untreated.interval[1], math.inf)
    elif not treated.value:
        ratio, ends = 0.0, (0.0, treated.interval[1] * (1 + untreated.relative_margin) / untreated.value)
    else:
        ratio = treated.value / untreated.value
        low, high = fieller(treated.relative_margin**2, untreated.relative_margin**2)
        ends = max(ratio * low, 0.0), ratio * high
    is_replicated = min(len(treated.departures), len(untreated.departures)) > 1
    return Contrast(name, condition, reference, ratio, ends, (ends[0] > 1 or ends[1] < 1) if is_replicated else None)
