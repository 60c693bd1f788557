"""A simulated drug experiment: counts of cells in ring-shaped wells, under a control and a drug."""

from dataclasses import dataclass

import numpy as np

from experiments.benchmarks import reference

LENGTH, BINS, POINTS_PER_BIN = 800.0, 40, 4
CELLS, WIDTH = 2000, 70.0
TIMES, LATER = np.array([0.0, 10, 20, 30, 40]), 60.0
TRUE_REACH = WIDTH * np.log(10) ** 0.5
"""Where the Gaussian well has a tenth of its depth."""


def gaussian_well(r: np.ndarray) -> np.ndarray:
    return -np.exp(-(r**2))


@dataclass(frozen=True)
class Treatment:
    """κW = attraction × shape(r / width), and D in µm²/h."""

    attraction: float = 13.0
    diffusivity: float = 200.0
    width: float = WIDTH
    shape: reference.Function = gaussian_well

    def kernel(self, r: np.ndarray) -> np.ndarray:
        return self.attraction * self.shape(r / self.width)


def random_start(rng: np.random.Generator) -> np.ndarray:
    """A smooth density whose logarithm has four modes, and varies by about 0.3."""
    phases = 2 * np.pi * np.arange(1, 5)[:, None] * (np.arange(BINS * POINTS_PER_BIN) + 0.5) / (BINS * POINTS_PER_BIN)
    return np.exp(0.15 * (rng.standard_normal(4) @ np.cos(phases) + rng.standard_normal(4) @ np.sin(phases)))


def expected_counts(treatment: Treatment, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(times, bins)."""
    u = reference.evolve_on_ring(treatment.kernel, treatment.diffusivity, start, LENGTH, times)
    return CELLS * LENGTH / BINS * u.reshape(len(times), BINS, POINTS_PER_BIN).mean(-1)


def simulate(
    treatments: dict[str, Treatment], seed: int, wells: int = 3
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """A long table of Poisson counts, and each well's expected counts at `TIMES` and then at `LATER`."""
    rng, rows, expected = np.random.default_rng(seed), [], {}
    centres = (np.arange(BINS) + 0.5) * LENGTH / BINS
    for name, treatment in treatments.items():
        for well in (f"{name[0].upper()}{number + 1}" for number in range(wells)):
            means = expected[f"{name}, {well}"] = expected_counts(treatment, random_start(rng), np.r_[TIMES, LATER])
            for time, counts in zip(TIMES, rng.poisson(means[:-1]), strict=True):
                rows += [(name, well, time, x, count) for x, count in zip(centres, counts, strict=True)]
    titles = ("Treatment", "Well", "Time (h)", "Position (µm)", "Cell count")
    return dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=True)), expected
