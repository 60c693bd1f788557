"""The *rings*: stable states of random kernels at three doses, measured with one flaw each. NumPy makes them alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

POINTS, FINER = 100, 4
X = math.pi * (np.arange(POINTS * FINER) / (POINTS * FINER) - 0.5)
WAVE_NUMBERS = 2 * np.arange(len(X) // 2 + 1)

DOSES = (1.15, 1.6, 2.3)
"""Each condition's κ, as a multiple of that at which the uniform state gives way."""

BELOW_ONSET = 0.7
"""The same for wells that lie in known potentials."""

OUTLYING = 12
"""An outlier is off by so many standard deviations, up or down."""

Kernel = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Rings:
    """Noise of the size `sigma`, and the flaws: lengths for `blur` and `correlation`, and shares for the next two.

    With `potentials`, so many wells below the onset each lie in a random known one, and there are no doses.
    """

    sigma: float = 0.025
    replicates: int = 3
    background: float = 0.0
    blur: float = 0.0
    correlation: float = 0.0
    scatter: float = 0.0
    outliers: float = 0.0
    levels: int = 0
    potentials: int = 0

    @property
    def doses(self) -> tuple[float, ...]:
        return (BELOW_ONSET,) if self.potentials else DOSES


def _bump(x: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((x / width) ** 2) / 2)


def random_kernel(seed: int) -> Kernel:
    """A Gaussian well, one with a repulsive core, or two wells, in turn. Its size is that at the onset."""
    rng = np.random.default_rng([seed, 0])
    width, share, distance = rng.uniform(0.2, 0.45), rng.uniform(0.4, 0.8), rng.uniform(0.7, 1.1)

    def shape(x: np.ndarray) -> np.ndarray:
        second_well = _bump(x - distance, 0.6 * width) + _bump(x + distance, 0.6 * width)
        return -_bump(x, width) + share * (0, _bump(x, 0.4 * width), -second_well)[seed % 3]

    return at_onset(shape)


def at_onset(shape: Kernel) -> Kernel:
    """The multiple of a kernel under which the uniform state just gives way."""
    onset = -math.pi / _multipliers(shape)[1:].min()
    return lambda x: onset * shape(x)


def _multipliers(kernel: Kernel) -> np.ndarray:
    return np.fft.rfft(np.fft.ifftshift(kernel(X))).real * math.pi / len(X)


def stable_state(kernel: Kernel, kappa: float, potential: np.ndarray | float = 0.0) -> np.ndarray:
    """By damped fixed-point steps from one bump. They descend the free energy, so they end in a stable state."""
    multipliers, z = kappa * _multipliers(kernel), _bump(X, 0.3)
    for _ in range(100_000):
        u = np.exp(z) / (math.pi * np.exp(z).mean())
        step = -np.fft.irfft(multipliers * np.fft.rfft(u)) - potential - z
        if np.abs(step).max() < 1e-11:
            return u
        z = z + step / 2
    raise RuntimeError("The state did not settle.")


def _filtered(field: np.ndarray, width: float) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(field) * _bump(WAVE_NUMBERS, 1 / width)) if width else field


def _noise(rings: Rings, rng: np.random.Generator) -> np.ndarray:
    """Correlated noise is white noise under a Gaussian filter of that width, at the same variance."""
    gain = np.linalg.norm(_filtered(np.eye(1, len(X))[0], rings.correlation))
    noise = _filtered(rng.standard_normal(len(X)), rings.correlation)[::FINER] / gain
    return rings.sigma * (noise + OUTLYING * rng.choice([-1, 1], POINTS) * (rng.random(POINTS) < rings.outliers))


def _random_potential(rng: np.random.Generator) -> np.ndarray:
    """Two traps of random place, depth and width."""
    traps = zip(rng.integers(len(X), size=2), rng.uniform(0.7, 1.5, 2), rng.uniform(0.1, 0.3, 2), strict=True)
    return -np.sum([depth * np.roll(_bump(X, width), place) for place, depth, width in traps], axis=0)


def measure_rings(rings: Rings, seed: int, kernel: Kernel | None = None) -> dict[str, np.ndarray]:
    """A long table. Rows with one seed share their turns, their noise, and their kernel unless one is given."""
    kernel, rng = kernel or random_kernel(seed), np.random.default_rng([seed, 1])
    doses = np.repeat(rings.doses, rings.potentials or rings.replicates)
    potentials = [_random_potential(rng) if rings.potentials else 0 * X for _ in doses]
    profiles = []
    for dose, potential in zip(doses, potentials, strict=True):
        u = stable_state(kernel, dose * math.exp(rings.scatter * rng.standard_normal()), potential)
        u = np.roll(u, 0 if rings.potentials else rng.integers(len(X)))
        profiles.append(_filtered(u, rings.blur)[::FINER] + rings.background + _noise(rings, rng))
    values = np.concatenate(profiles)
    if rings.levels:
        values = np.round(values.clip(min=0) / values.max() * (rings.levels - 1))
    table = {
        "x": np.tile(X[::FINER], len(doses)),
        "u": values,
        "well": np.repeat(np.arange(len(doses)), POINTS),
        "dose": np.repeat(doses, POINTS),
    }
    return table | ({"V": np.concatenate([potential[::FINER] for potential in potentials])} if rings.potentials else {})
