"""Random true functions, from families that upde's priors were not built for. Each has a size and a scale near 1."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


def _one_of(functions: list[Function], rng: np.random.Generator) -> Function:
    return functions[rng.integers(len(functions))]


def well(rng: np.random.Generator) -> Function:
    """An attraction, as a function of the offset: Morse's cusp, a power-law tail, a damped wave, Wendland's bump of
    compact support, or the soft step of Woods and Saxon.
    """
    a, b = rng.random(2)
    of_distance = _one_of(
        [
            lambda r: (0.2 + 0.4 * a) * np.exp(-r / (0.25 + 0.25 * b)) - np.exp(-r),
            lambda r: -((1 + r**2) ** -(1 + 1.5 * a)),
            lambda r: -np.cos((0.8 + a) * r) / np.cosh((0.7 + 0.5 * b) * r),
            lambda r: -((1 - r / (2.5 + a)).clip(min=0) ** 4) * (1 + 4 * r / (2.5 + a)),
            lambda r: (np.tanh((r - 1) / (0.25 + 0.4 * a)) - 1) / 2,
        ],
        rng,
    )
    return lambda x: of_distance(np.abs(x))


def pair_potential(rng: np.random.Generator) -> Function:
    """In kT: a repulsive core, within a random well that is two to three times as wide."""
    core, attraction = well(rng), well(rng)
    height, depth, width = rng.uniform(1.5, 3.5), rng.uniform(0.2, 1), rng.uniform(2, 3)
    return lambda r: depth * attraction(r / width) - height * core(r)


def diffusivity(rng: np.random.Generator) -> Function:
    """Of a density between 0 and 1: a power, an exponential, a step or a hump."""
    a, b = rng.random(2)
    return _one_of(
        [
            lambda u: 0.4 + 1.5 * u.clip(min=0) ** (0.5 + 2 * a),
            lambda u: np.exp((3 * a - 1.5) * (u - 0.5)),
            lambda u: 1 + 0.5 * np.tanh((u - 0.3 - 0.3 * a) / (0.1 + 0.2 * b)),
            lambda u: 0.5 + 1 / (1 + ((u - 0.3 - 0.3 * a) / (0.2 + 0.2 * b)) ** 2),
        ],
        rng,
    )


def growth(rng: np.random.Generator) -> Function:
    """Per individual, of the same density: by Richards, by Gompertz, with an Allee effect, or with a switch."""
    a, b = rng.random(2)
    return _one_of(
        [
            lambda u: 1 - u.clip(min=0) ** (0.5 + 2.5 * a),
            lambda u: np.log((1.1 + 0.2 * a) / (u.clip(min=0) + 0.1 + 0.2 * a)) / 2,
            lambda u: (1 - u) * (u + 0.1 + 0.2 * a) / (u.clip(min=0) + 0.4),
            lambda u: 1 / (1 + (u.clip(min=0) / (0.4 + 0.3 * a)) ** (3 + 3 * b)),
        ],
        rng,
    )
