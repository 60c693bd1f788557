"""How individuals move apart from their forces: their D, persistence, drift and localisation error.

Rows are sorted by track and then by frame. Step i goes from row i to the next, and means nothing at a track's end. The
*subjects* are the individuals whose steps are explained. A *renewal* is a step less ρ times the one before it, where ρ
is the share of a velocity that lasts one frame. Gains are in log likelihood, and times are in frames.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from upde.errors import InputError
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.step_law import BATCHES, HISTORY, PERSISTENCES, StepLaw, StepSums
from upde.models.movement import MovementSettings

MARGIN = 3.0
"""Steps that begin this many of their standard deviations from a side hardly ever bounce off it, or leave."""

LEAST_STEPS = 20
"""Fewer would leave D uncertain by half."""

LEAST_TRACKS = 10
"""From so many on, the tracks' own scatter tells the errors, which are larger if individuals differ."""

PERSISTS, LEAST_MEMORY = 6.0, 0.01
"""A persistence is detected if it gains so much, as chance does once in 4,000 times, and gives steps that are two
frames apart this correlation. Less would change D by under 2%.
"""
UPPER_LIMIT = 1.92
"""What the end of a 95% interval loses: half of χ²'s quantile."""

MOTIONLESS = 0.5
"""Without a persistence, a D with a larger relative error is hidden by the localisation error. With one, such an error
only means that the tracks are too short to turn.
"""

DRIFTS = 1e-3
"""The p-value below which a drift is detected."""


class TooFewSteps(InputError):
    """Some tracks cannot tell how their individuals move."""


def usable_steps(sightings: Sightings, steps: int) -> np.ndarray:
    """The subjects' rows that begin so many steps in sight, clear of the sides. Choosing by their end gives a bias."""
    usable = sightings.lasts(steps, in_sight=True, as_subject=True) & sightings.clear_of_sides(steps, MARGIN)
    if usable.sum() < LEAST_STEPS:
        raise TooFewSteps(
            f"Only {usable.sum()} times is an individual seen in {steps + 1} frames in a row, clear of the window's "
            f"sides. Tracks need at least {LEAST_STEPS} such runs. Check data.track and data.time, or set "
            "data.kind=positions."
        )
    return usable


class Velocities(NamedTuple):
    """Those (n, dims) that the `pairs` and the `field` would give each row, per frame."""

    pairs: np.ndarray
    field: np.ndarray


class MovieMotion(NamedTuple):
    """One movie's own `parameters` of the law, and its own `drift`."""

    parameters: np.ndarray
    drift: np.ndarray


@dataclass(frozen=True)
class Motion:
    """The `law` of the steps, with the `covariance` of its parameters, for frames that are an `interval` apart.

    Unless the `persistence_is_given`, it was fitted. If none was detected, `persistence_limit` is its upper limit.
    The `seen_drift` per frame is the mean velocity that no pair explains, with the standard errors `drift_errors`. The
    fit holds any `given_drift` in its place. `memory` is a correlation between steps that the law lacks, with the
    standard error `memory_error`. `movies` has each one's own estimates.
    """

    law: StepLaw
    covariance: np.ndarray
    interval: float
    persistence_is_given: bool
    persistence_limit: float
    seen_drift: np.ndarray
    drift_errors: np.ndarray
    given_drift: np.ndarray | None
    memory: float
    memory_error: float
    movies: tuple[MovieMotion, ...]

    @classmethod
    def of(cls, sightings: Sightings, settings: MovementSettings, velocities: Velocities) -> "Motion":
        """Raises `InputError` if the steps are too few, or show no movement."""
        given = settings.known_drift(sightings.box.dims)
        fit = _Fit(sightings, velocities, None if given is None else given * sightings.interval)
        stated = settings.persistence
        law = StepLaw(1.0, 0.0 if isinstance(stated, str) else stated / sightings.interval, (0.0,))
        law, limit = _choose_law(fit.sums(law), stated, law.persistence)
        if law.persistence and isinstance(stated, str):  # How the forces show in the steps depends on the persistence.
            law = fit.sums(law).best_law(law.persistence, frees_persistence=True)[1]
        motion = fit.conclude(law, limit, holds_persistence=not isinstance(stated, str))
        if not motion.error_of_D < MOTIONLESS and not law.persistence:
            raise TooFewSteps(
                "The individuals do not move by more than their positions scatter, so their steps show no forces. "
                "Check that data.track names their identities, set data.every=5, or set data.kind=positions."
            )
        return motion

    @property
    def D(self) -> float:
        """The diffusivity at long times."""
        return self.law.D / self.interval

    @property
    def error_of_D(self) -> float:
        """The relative error of D."""
        return float(self.covariance[0, 0] ** 0.5)

    @property
    def lead(self) -> int:
        """The frames by which instruments must come earlier than for Brownian steps."""
        return int(self.law.persistence > 0)

    @property
    def drift(self) -> np.ndarray:
        """The one that the fit has."""
        return self.seen_drift if self.given_drift is None else self.given_drift

    def p_value_of(self, drift: np.ndarray | float) -> float:
        """That the steps would depart as far from this drift, if it were the true one."""
        return float(chdtrc(len(self.drift), np.square((self.seen_drift - drift) / self.drift_errors).sum()))

    @property
    def drifts(self) -> bool:
        """Whether a drift is detected, or was given."""
        return self.p_value_of(0.0) < DRIFTS if self.given_drift is None else bool(self.given_drift.any())

    @property
    def blur(self) -> float:
        """By about so much the distance of two individuals changes in one step. Steps show nothing finer."""
        return float(2 * self.law.autocovariance(2)[0, 0]) ** 0.5

    @property
    def travel(self) -> float:
        """The same without the localisation error."""
        return float(2 * self.law.without_errors.autocovariance(2)[0, 0]) ** 0.5

    @property
    def localisation(self) -> float:
        """The standard deviation of a position's error in x and y. A long exposure hides some of it."""
        return max(self.law.error_variances[0], 0) ** 0.5

    @property
    def shows_localisation_error(self) -> bool:
        """Whether that stands out by three standard errors."""
        place = len(self.law.parameters) - len(self.law.error_variances)
        return bool(self.law.parameters[place] > 3 * self.covariance[place, place] ** 0.5)


def _choose_law(sums: StepSums, setting: float | str, stated: float) -> tuple[StepLaw, float]:
    """The law under this setting of the persistence. If it has none, also the upper limit of one."""
    without, law = sums.best_law(stated)
    if not isinstance(setting, str):
        return law, 0.0
    losses = np.array([sums.best_law(persistence)[0] for persistence in PERSISTENCES])
    least, persistent = sums.best_law(PERSISTENCES[losses.argmin()], frees_persistence=True)
    autocovariance = persistent.autocovariance(3)[0]
    is_detected = without - least > PERSISTS and autocovariance[2] > LEAST_MEMORY * autocovariance[0]
    if is_detected or (setting == "learn" and least < without - UPPER_LIMIT):
        return persistent, 0.0
    allowed = PERSISTENCES[losses < min(least, without) + UPPER_LIMIT]
    longest = max(allowed.max(initial=0), persistent.persistence * (least < without + UPPER_LIMIT))
    return law, float(PERSISTENCES[longest < PERSISTENCES].min(initial=np.inf))


class _Fit:
    """The steps of the subjects, less what the `velocities` explain under a given law."""

    def __init__(self, sightings: Sightings, velocities: Velocities, known_drift: np.ndarray | None) -> None:
        self._sightings, self._velocities, self._known_drift = sightings, velocities, known_drift
        self._begins = np.flatnonzero(usable_steps(sightings, 2))
        in_sight = sightings.lasts(1, in_sight=True, as_subject=True)
        clear = in_sight & sightings.clear_of_sides(2, MARGIN)
        ages = _ages(clear)
        # A step that has just come in from the margin was chosen for that, so it serves only as history.
        self._rows = np.flatnonzero(clear & ((ages > 0) | ~np.roll(in_sight, 1)))
        self._histories = np.minimum(ages[self._rows], HISTORY)
        self._per_movie = max(1, BATCHES // len(sightings.first_frames))
        tracks = sightings.track_numbers
        self._batches = sightings.movie_of(sightings.frames) * self._per_movie + tracks % self._per_movie

    def _unforced(self, law: StepLaw) -> np.ndarray:
        """Each step, less the way that the velocities have pushed its individual, as its track remembers them."""
        from scipy.signal import lfilter  # It is slow to import.

        ages = _ages(self._sightings.goes_on)
        f = self._velocities.pairs + self._velocities.field
        before = np.where(ages[:, None] > 0, np.roll(f, 1, axis=0), f)
        gained = np.tensordot(law.force_weights, [before, f, np.roll(f, -1, axis=0)], 1)
        pushed = lfilter([1], [1, -law.decay], gained, axis=0)
        # The filter runs across all tracks, so each inherits a push from the one before. In its place, a track is taken
        # to have felt its first force for long.
        firsts = np.arange(len(f)) - ages
        inherited = np.vstack([0 * f[:1], pushed])[firsts]
        return self._sightings.steps - pushed + law.decay ** (ages + 1)[:, None] * (inherited - f[firsts])

    def _scaled_renewals(self, unforced: np.ndarray, law: StepLaw) -> np.ndarray:
        """At each row, the renewal of the next step over 1 − ρ, whose mean is the drift."""
        return (np.roll(unforced, -1, axis=0) - law.decay * unforced) / (1 - law.decay)

    def _residuals(self, law: StepLaw) -> np.ndarray:
        unforced = self._unforced(law)
        known = self._known_drift
        return unforced - (self._scaled_renewals(unforced, law)[self._begins].mean(0) if known is None else known)

    def sums(self, law: StepLaw) -> StepSums:
        return StepSums.of(self._residuals(law), self._rows, self._histories, self._batches[self._rows])

    def conclude(self, law: StepLaw, persistence_limit: float, *, holds_persistence: bool) -> Motion:
        sums = self.sums(law)
        scores, information = sums.scores_and_information(law)
        if holds_persistence and law.persistence:
            information[1, :] = information[:, 1] = 0  # The second parameter is log τ.
        sizes = sums.counts.sum((1, 2))
        inverse, covariance = _covariances(information, scores * (np.count_nonzero(sizes) >= LEAST_TRACKS))

        velocities = (self._scaled_renewals(self._unforced(law), law) + self._velocities.field)[self._begins]
        movie_of_batch, movie_of_step = (places // self._per_movie for places in (np.arange(len(sizes)), self._batches))
        movies = []
        for movie in np.unique(movie_of_step[self._begins]):
            if (size := sizes[movie_of_batch == movie].sum()) >= LEAST_STEPS:  # One step of Fisher's scoring.
                parameters = law.parameters - inverse @ scores[movie_of_batch == movie].sum(0) * sizes.sum() / size
                movies.append(MovieMotion(parameters, velocities[movie_of_step[self._begins] == movie].mean(0)))
        memory, memory_error = self._memory(law)
        return Motion(
            law=law,
            covariance=covariance,
            interval=self._sightings.interval,
            persistence_is_given=holds_persistence,
            persistence_limit=persistence_limit,
            seen_drift=velocities.mean(0),
            drift_errors=self._errors_of_mean(velocities, law),
            given_drift=self._known_drift,
            memory=memory,
            memory_error=memory_error,
            movies=tuple(movies),
        )

    def _errors_of_mean(self, velocities: np.ndarray, law: StepLaw) -> np.ndarray:
        """By the law, or by the scatter between the tracks if that is larger."""
        batches = self._batches[self._begins]
        sums = np.array([np.bincount(batches, along - along.mean()) for along in velocities.T])
        by_tracks = np.linalg.norm(sums, axis=1) / len(velocities) * (len(np.unique(batches)) >= LEAST_TRACKS)
        return np.maximum(by_tracks, (2 * law.D / len(velocities)) ** 0.5)

    def _memory(self, law: StepLaw) -> tuple[float, float]:
        """The correlation of the renewals at the first lag at which the law has none, and its standard error."""
        span = 2 if law.persistence else 1  # The steps in a renewal.
        lag = span + 1
        renewals = self._residuals(law)
        renewals = self._scaled_renewals(renewals, law) if law.persistence else renewals
        rows = self._begins[self._sightings.lasts(lag + span, in_sight=True)[self._begins]]
        echoes = renewals[rows] * renewals[rows + lag] / np.square(renewals[self._begins]).mean()
        noise = law.noise_autocovariance()
        count = max(echoes.size, 1)
        memory = float(echoes.sum() / count)
        by_law = float((1 + 2 * np.square(noise[1:] / noise[0]).sum()) / count) ** 0.5  # Bartlett's formula.
        by_tracks = np.linalg.norm(np.bincount(self._batches[rows], (echoes - memory).sum(1))) / count
        return memory, max(by_law, float(by_tracks) * (len(np.unique(self._batches[rows])) >= LEAST_TRACKS))


def _covariances(information: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fisher's, and the same widened to the sandwich estimate in each direction in which the `scores` scatter more."""
    curvatures, axes = np.linalg.eigh(information)
    is_seen = curvatures > 1e-14 * curvatures.max()  # Any other is held, or rounding error.
    root = axes[:, is_seen] / np.sqrt(curvatures[is_seen])
    inflations, directions = np.linalg.eigh((scores @ root).T @ (scores @ root))
    widened = root @ directions * np.sqrt(inflations.clip(min=1))
    return root @ root.T, widened @ widened.T


def _ages(marked: np.ndarray) -> np.ndarray:
    """For each row, how many marked rows come right before it."""
    places = np.arange(len(marked))
    return places - np.maximum.accumulate(np.where(np.r_[False, marked[:-1]], 0, places))
