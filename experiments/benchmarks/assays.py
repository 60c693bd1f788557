"""Simulated scratch assays, by SciPy on a fine grid or cell by cell. Lengths are in µm, and times in hours."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

COLUMNS, WIDTH = 38, 50.0
LENGTH, GAP = COLUMNS * WIDTH, 600.0
TIMES = np.arange(0.0, 49, 12)
SEEDINGS, REPLICATES = (25, 50, 80), 3
"""Cells in a column at the start, and the wells of each."""

FINE = 8
"""Cells of the reference grid in each column."""

X = (np.arange(COLUMNS * FINE) + 0.5) * WIDTH / FINE
Law = Callable[[np.ndarray], np.ndarray]


def diffusivity(u: np.ndarray) -> np.ndarray:
    """Of the density per µm, where 120 cells fill a column."""
    return 300 + 1200 * (u * WIDTH / 120) ** 2


def growth(u: np.ndarray) -> np.ndarray:
    """Per cell and hour."""
    return 0.05 * (1 - u * WIDTH / 120)


def adhesion(r: np.ndarray) -> np.ndarray:
    """A kernel that about cancels the diffusion of a half-full column."""
    return -2.0 * np.exp(-(r**2) / (2 * 80.0**2))


def evolved(first: np.ndarray, D: Law, G: Law, W: Law = np.zeros_like) -> np.ndarray:
    """The expected counts (times, columns) from a density on `X`."""
    return densities(first, TIMES, D, G, W).reshape(len(TIMES), COLUMNS, FINE).mean(-1).clip(min=0) * WIDTH


def densities(first: np.ndarray, times: np.ndarray, D: Law, G: Law, W: Law = np.zeros_like) -> np.ndarray:
    """Those (times, points) on `X`."""
    step = X[1] - X[0]
    rises = np.diff(W(X[:, None] - X), axis=0) * step

    def rhs(_: float, u: np.ndarray) -> np.ndarray:
        mean = (u[1:] + u[:-1]) / 2
        flux = D(mean) * np.diff(u) + mean * (rises @ u)
        return np.diff(flux, prepend=0, append=0) / step**2 + G(u) * u

    return solve_ivp(rhs, times[[0, -1]], first, "LSODA", times, rtol=1e-7, atol=1e-9).y.T


def scratched(seeding: float) -> np.ndarray:
    """An even layer of so many cells a column, with a gap in its middle."""
    return np.where(np.abs(X - LENGTH / 2) > GAP / 2, seeding / WIDTH, 0.0)


@cache
def expected_counts() -> np.ndarray:
    """(wells, times, columns)."""
    return np.stack([evolved(scratched(item), diffusivity, growth) for item in SEEDINGS]).repeat(REPLICATES, axis=0)


@cache
def adhering_counts(*, adheres: bool) -> np.ndarray:
    """The same for wells seeded in stripes of several widths, with D = 600. A kernel shows in how each width fades."""
    stripes = [
        seeding / WIDTH * (1 + 0.9 * np.cos(2 * np.pi * X / period))
        for period in (250, 400, 650, 1200)
        for seeding in (25, 50)
    ]
    kernel = adhesion if adheres else np.zeros_like
    wells = [evolved(first, lambda u: 0 * u + 600, growth, kernel) for first in stripes]
    return np.stack(wells).repeat(REPLICATES, axis=0)


def followed_counts(seed: int, D: float, G: Law, wells: int, seeding: float = 40) -> np.ndarray:
    """Counts of the same cells at every time. They diffuse, and divide or die at the rate of the expected density."""
    generator, counts = np.random.default_rng(seed), np.zeros((wells, len(TIMES), COLUMNS))
    hours = np.arange(TIMES[-1] + 1)
    expected = densities(scratched(seeding), np.r_[0, hours + 0.5], lambda u: 0 * u + D, G)[1:]
    for well in counts:
        x = generator.uniform(0, LENGTH, generator.poisson(seeding * COLUMNS))
        x = x[np.abs(x - LENGTH / 2) > GAP / 2]
        for hour, u in zip(hours, expected, strict=True):
            well[hour == TIMES] = np.histogram(x, COLUMNS, (0, LENGTH))[0]
            x = _diffused(x, D / 2, generator)
            change = np.expm1(G(np.interp(x, X, u)))
            happens = generator.random(len(x)) < np.abs(change)
            x = _diffused(x.repeat(1 + happens * np.sign(change).astype(int)), D / 2, generator)
    return counts


def _diffused(x: np.ndarray, D_times_time: float, generator: np.random.Generator) -> np.ndarray:
    """Cells bounce off the walls."""
    x = x + np.sqrt(2 * D_times_time) * generator.standard_normal(len(x))
    return LENGTH - np.abs(LENGTH - np.abs(x))


def long_table(counts: np.ndarray) -> dict[str, np.ndarray]:
    """One row for each well, time and column."""
    well, time, column = (index.ravel() for index in np.indices(counts.shape))
    return {"well": well + 1, "time": TIMES[time], "x": (column + 0.5) * WIDTH, "count": counts.ravel()}
