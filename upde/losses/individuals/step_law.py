"""The law of the steps of a persistent walker that is seen with errors, and its fit to observed steps.

The velocity v follows τ dv = (−v + f) dt + √(2D) dB, where f is the velocity that the drift and the forces would give.
That is an Ornstein–Uhlenbeck process, and τ = 0 is Brownian motion. Here, the unit of time is one frame.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

HISTORY = 8
"""Each step is predicted from up to so many before it (Vecchia's approximation). Earlier ones add next to nothing."""

BATCHES = 200
"""The tracks are pooled into about so many batches, whose scatter tells the errors of the estimates."""

PERSISTENCES = np.geomspace(0.1, 500, 20)
"""The times that are tried first. A shorter one looks like a long exposure, and a longer one like a straight line."""

NUDGE = 1e-5
"""The step of a difference in the parameters."""

SMOOTHEST = 0.9
"""An exposure may take this share of the steps' power at their highest frequency. With all, their law is singular."""


@dataclass(frozen=True)
class StepLaw:
    """With the diffusivity `D` at long times, the `persistence` time τ, and the `error_variances` of the positions.

    Those are one for x and y, and in space another for z. A long exposure lowers them, perhaps below 0.
    """

    D: float
    persistence: float
    error_variances: tuple[float, ...]

    @property
    def decay(self) -> float:
        """ρ, the share of a velocity that is left after one frame."""
        return math.exp(-1 / self.persistence) if self.persistence else 0.0

    def autocovariance(self, lags: int) -> np.ndarray:
        """That of the steps along one axis, (kinds of axis, lags). It is Fürth's formula, differenced."""
        rho, tau = self.decay, self.persistence
        moving = self.D * np.r_[2 * (1 - tau * (1 - rho)), tau * (1 - rho) ** 2 * rho ** np.arange(lags - 1)]
        return moving + np.outer(self.error_variances, np.r_[2, -1, np.zeros(lags - 2)])

    @property
    def force_weights(self) -> np.ndarray:
        """A step less ρ times the one before is noise, plus these weights times f at the three frames of those steps.

        They integrate an f that is linear between frames. For τ = 0 they are the trapezoid rule over the later step,
        and for a long τ they are in the proportion 1 : 4 : 1.
        """
        rho, tau = self.decay, self.persistence
        first = tau * (tau * (1 - rho) - rho) - rho / 2
        last = 1 / 2 - tau + tau**2 * (1 - rho)
        return np.array([first, 1 - rho - first - last, last])

    def noise_autocovariance(self) -> np.ndarray:
        """That of this noise at the lags 0, 1 and 2, averaged over the kinds of axis. Beyond those, it is 0.

        What a long exposure takes away is not counted on.
        """
        with_errors = replace(self, error_variances=tuple(max(variance, 0) for variance in self.error_variances))
        c, rho = with_errors.autocovariance(4).mean(0), self.decay
        return np.array([(1 + rho**2) * c[lag] - rho * (c[abs(lag - 1)] + c[lag + 1]) for lag in range(3)])

    @property
    def without_errors(self) -> "StepLaw":
        """The law of the true steps."""
        return replace(self, error_variances=(0.0,))

    @cached_property
    def parameters(self) -> np.ndarray:
        """log D, then log τ unless τ is 0, and then the error variances over D."""
        log_persistence = [math.log(self.persistence)] if self.persistence else []
        return np.array([math.log(self.D), *log_persistence, *np.divide(self.error_variances, self.D)])

    def with_parameters(self, parameters: np.ndarray) -> "StepLaw":
        """The law with other `parameters`."""
        D = math.exp(parameters[0])
        errors = D * parameters[-len(self.error_variances) :]
        return StepLaw(D, math.exp(parameters[1]) if self.persistence else 0.0, tuple(errors))

    @cached_property
    def covariances(self) -> np.ndarray:
        """Those of a step and of the `HISTORY` before it, (kinds of axis, steps, steps)."""
        places = np.arange(HISTORY + 1)
        return self.autocovariance(HISTORY + 1)[:, np.abs(places - places[:, None])]


@dataclass(frozen=True)
class StepSums:
    """All that a Gaussian likelihood needs of some steps, by batch of tracks, kind of axis, and length k of history.

    `products` (batches, kinds, k, steps, steps) sums the outer products of the k earlier steps and the step itself, in
    the order of time. `counts` (batches, kinds, k) counts those.
    """

    products: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, rows: np.ndarray, histories: np.ndarray, batches: np.ndarray) -> "StepSums":
        """Of these `rows` of the `steps` (n, dims). Each has a length of history, and is in one of the `batches`."""
        size = HISTORY + 1
        cells = batches * size + histories
        shape = (int(batches.max()) + 1, size)
        kinds = [steps[:, :2], *([steps[:, 2:]] if steps.shape[1] > 2 else [])]
        products = np.zeros((shape[0], len(kinds), size, size, size))
        for kind, along in enumerate(kinds):
            # Beyond the step itself, a window repeats it. The triangular whitening never looks there.
            window = [along[np.minimum(rows - histories + place, rows)] for place in range(size)]
            for first, second in zip(*np.triu_indices(size), strict=True):
                sums = np.bincount(cells, np.einsum("nd,nd->n", window[first], window[second]), math.prod(shape))
                products[:, kind, :, first, second] = products[:, kind, :, second, first] = sums.reshape(shape)
        counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
        return cls(products, np.stack([counts * along.shape[1] for along in kinds], axis=1))

    @cached_property
    def total(self) -> "StepSums":
        """As one batch."""
        return StepSums(self.products.sum(0, keepdims=True), self.counts.sum(0, keepdims=True))

    def _squares_and_logs(self, law: StepLaw) -> tuple[np.ndarray, np.ndarray]:
        """For each batch, the sums of the squared standardised innovations, and of their log standard deviations."""
        lower = np.linalg.cholesky(law.covariances)
        whitening = np.linalg.inv(lower)  # Its row k predicts a step from the k before it.
        squares = np.einsum("akj,bakij,aki->b", whitening, self.products, whitening)
        return squares, np.einsum("bak,ak->b", self.counts, np.log(lower.diagonal(axis1=1, axis2=2)))

    def losses(self, law: StepLaw) -> np.ndarray:
        """Each batch's −log likelihood, up to a constant."""
        squares, logs = self._squares_and_logs(law)
        return squares / 2 + logs

    def _at_best_size(self, persistence: float, errors: np.ndarray) -> tuple[float, StepLaw]:
        """The least loss for these `errors`, as shares of a true step's variance, and the law that has it."""
        true = StepLaw(1.0, persistence, (0.0,))
        variance, at_lag_one = true.autocovariance(2)[0]
        highest_power = variance - 2 * at_lag_one / (1 + true.decay)  # An error adds four times its variance to that.
        errors = errors.clip(min=-SMOOTHEST * highest_power / 4 / variance)
        squares, logs = self.total._squares_and_logs(StepLaw(1.0, persistence, tuple(errors * variance)))
        count = self.counts.sum()
        D = max(float(squares[0] / count), 1e-300)
        law = StepLaw(D, persistence, tuple(D * errors * variance))
        return float(count * (1 + math.log(D)) / 2 + logs[0]), law

    def best_law(self, persistence: float, *, frees_persistence: bool = False) -> tuple[float, StepLaw]:
        """The least loss, and the law that has it: with this persistence, or with any within a factor e of it."""
        from scipy.optimize import minimize  # It is slow to import.

        def at(free: np.ndarray) -> tuple[float, StepLaw]:
            """Under sinh, an error may be slightly negative, or thousands of times a step's variance."""
            factor = math.exp(np.clip(free[-1], -1, 1)) if frees_persistence else 1
            return self._at_best_size(persistence * factor, np.sinh(free[: len(free) - frees_persistence].clip(-9, 9)))

        count = self.counts.shape[1] + frees_persistence
        simplex = np.vstack([np.zeros(count), 0.3 * np.eye(count)])
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
        return at(minimize(lambda free: at(free)[0], simplex[0], method="Nelder-Mead", options=options).x)

    def scores_and_information(self, law: StepLaw) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's gradient (batches, p) of its loss by the law's parameters, and Fisher's information (p, p)."""
        nudges = NUDGE * np.eye(len(law.parameters))
        # An error is only ever raised, since the law may be near the least that it allows.
        centres = law.parameters + nudges * (np.arange(len(nudges)) >= len(nudges) - len(law.error_variances))
        pairs = [
            [law.with_parameters(centre + sign * nudge) for sign in (1, -1)]
            for centre, nudge in zip(centres, nudges, strict=True)
        ]
        scores = np.array([self.losses(above) - self.losses(below) for above, below in pairs]).T / (2 * NUDGE)
        slopes = np.array([above.covariances - below.covariances for above, below in pairs]) / (2 * NUDGE)
        whitening = np.linalg.inv(np.linalg.cholesky(law.covariances))
        white = whitening @ slopes @ whitening.mT
        # A step given the k before it adds row k to their information: its diagonal entry once, and others twice.
        weights = (np.tri(HISTORY + 1) - np.eye(HISTORY + 1) / 2) * self.counts.sum(0)[..., None]
        return scores, np.einsum("paij,qaij,aij->pq", white, white, weights)
