"""The short SciPy script that upde's fit of a population is measured against. It gives no bands.

It takes five-knot splines for log D and G, finite volumes on the data's columns, and Heun steps from each first
snapshot. Its Jacobian comes from finite differences, all in one batch.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

KNOTS, TABLE = 5, 256
STABLE = 0.4
"""Heun's steps are stable up to half of a cell's diffusion time."""

NUDGE = 1e-6
Law = Callable[[np.ndarray], np.ndarray]


def fit_splines(counts: np.ndarray, times: np.ndarray, width: float) -> tuple[Law, Law]:
    """D and G as functions of the count in a column, from counts (series, times, columns)."""
    top, duration = np.quantile(counts, 0.97), times[-1] - times[0]
    knots = np.linspace(0, top, KNOTS)
    basis = CubicSpline(knots, np.eye(KNOTS))(np.linspace(0, top, TABLE))

    def residuals(members: np.ndarray) -> np.ndarray:
        """Anscombe's, for parameters (batch, 2 × knots)."""
        D, G = np.exp(members[:, :KNOTS] @ basis.T), members[:, KNOTS:] @ basis.T / duration
        rows = np.arange(len(members))[:, None, None]

        def at(table: np.ndarray, n: np.ndarray) -> np.ndarray:
            place = (n / top * (TABLE - 1)).clip(0, TABLE - 1.001)
            below = place.astype(int)
            return table[rows, below] + (place - below) * (table[rows, below + 1] - table[rows, below])

        def rhs(n: np.ndarray) -> np.ndarray:
            flux = at(D, (n[..., 1:] + n[..., :-1]) / 2) * np.diff(n) / width**2
            return np.diff(flux, prepend=0, append=0) + at(G, n) * n

        n, snapshots = np.repeat(counts[None, :, 0], len(members), axis=0).astype(float), []
        for interval in np.diff(times):
            steps = max(int(np.ceil(interval * D.max() / (STABLE * width**2))), 12)
            for _ in range(steps):
                slope = rhs(n)
                n = n + interval / steps / 2 * (slope + rhs(n + interval / steps * slope))
            snapshots.append(n)
        misfit = np.sqrt(np.stack(snapshots, axis=2).clip(min=0) + 3 / 8) - np.sqrt(counts[:, 1:] + 3 / 8)
        return 2 * misfit.reshape(len(members), -1)

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        found = residuals(parameters + NUDGE * np.eye(2 * KNOTS + 1, 2 * KNOTS, k=-1))
        return (found[1:] - found[0]).T / NUDGE

    start = np.r_[np.full(KNOTS, np.log(width**2 * 10 / duration)), np.ones(KNOTS)]
    reach = np.r_[np.full(KNOTS, np.log(10)), np.full(KNOTS, np.inf)]  # A runaway D would only shorten the steps.
    best = least_squares(lambda point: residuals(point[None])[0], start, jacobian, (start - reach, start + reach)).x
    log_D, G = CubicSpline(knots, best[:KNOTS]), CubicSpline(knots, best[KNOTS:] / duration)
    return lambda n: np.exp(log_D(n.clip(max=top))), lambda n: G(n.clip(max=top))
