"""Data for equations in text, from SciPy's integrators on fine grids. Nothing here uses upde's solvers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

Table = dict[str, np.ndarray]
Rates = Callable[[float, np.ndarray], Sequence[np.ndarray]]


@dataclass(frozen=True)
class Simulation:
    """A `table` and how to `read` it, the `text` of its equation, and the true `functions` and `numbers`."""

    table: Table
    read: Mapping[str, Any]
    text: Mapping[str, Any] | str
    functions: Mapping[str, Callable[..., np.ndarray]] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)


def _integrate(rates: Rates, first: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """The states (times, species, nodes)."""
    shape = np.shape(first)
    solution = solve_ivp(
        lambda t, flat: np.ravel(rates(t, flat.reshape(shape))),
        (0, times[-1]),
        np.ravel(first),
        method="LSODA",
        t_eval=times,
        rtol=1e-7,
        atol=1e-9,
    )
    return solution.y.T.reshape(len(times), *shape)


def _table(times: np.ndarray, x: np.ndarray, columns: Mapping[str, np.ndarray], sigma: float, rng: Any) -> Table:
    noisy = {name: (values + sigma * rng.standard_normal(values.shape)).ravel() for name, values in columns.items()}
    return {"t": times.repeat(len(x)), "x": np.tile(x, len(times))} | noisy


def _stack(tables: Sequence[Table]) -> Table:
    series = np.repeat([f"series {number + 1}" for number in range(len(tables))], len(tables[0]["t"]))
    return {"series": series} | {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


class _Ring:
    """Spectral derivatives on a ring of this length. Every second node is observed."""

    def __init__(self, length: float, nodes: int = 64) -> None:
        self.length = length
        self.x = length * np.arange(nodes) / nodes
        self.k = 2 * np.pi / length * np.arange(nodes // 2 + 1)

    def derivative(self, f: np.ndarray, order: int = 1) -> np.ndarray:
        return np.fft.irfft((1j * self.k) ** order * np.fft.rfft(f))

    def convolve(self, kernel: Callable[[np.ndarray], np.ndarray], f: np.ndarray) -> np.ndarray:
        weights = kernel(np.minimum(self.x, self.length - self.x)) * self.length / len(self.x)
        return np.fft.irfft(np.fft.rfft(weights) * np.fft.rfft(f))

    def waves(self, rng: Any, modes: int = 3) -> np.ndarray:
        """A random, smooth field between −1 and 1."""
        phases = rng.uniform(0, 2 * np.pi, (modes, 1))
        total = (rng.uniform(0.5, 1, (modes, 1)) * np.cos(self.k[1 : modes + 1, None] * self.x + phases)).sum(0)
        return total / np.abs(total).max()

    def series(
        self, rates: Rates, first: Sequence[np.ndarray], times: np.ndarray, shown: str, sigma: float, rng: Any
    ) -> Table:
        """`shown` has the one-letter name of each species that is measured, in their order."""
        states = _integrate(rates, first, times)[..., ::2]
        return _table(times, self.x[::2], dict(zip(shown, states.swapaxes(0, 1), strict=False)), sigma, rng)


def plate(seed: int) -> Simulation:
    """PINNacle's inverse heat problem: u = e⁻ᵗ sin πx sin πy, read at 2,500 random places and times."""
    rng = np.random.default_rng(seed)
    t, (x, y) = rng.uniform(0, 1, 2500), rng.uniform(-1, 1, (2, 2500))
    u = np.exp(-t) * np.sin(np.pi * x) * np.sin(np.pi * y) + 0.1 * rng.standard_normal(len(t))
    text = {
        "rates": {"u": "div(a(x, y) * grad(u)) + exp(-t) * heating"},
        "let": {
            "wave": "sin(pi * x) * sin(pi * y)",
            "steepness": "(cos(pi * x) * sin(pi * y))**2 + (sin(pi * x) * cos(pi * y))**2",
            "heating": "(4 * pi**2 - 1) * wave + pi**2 * (2 * wave**2 - steepness)",
        },
        "learn": {"a": {"positive": True}},
        "initial": {"u": "wave"},
        "boundary": {"all": {"u": {"value": 0}}},
    }
    truth = {"a": lambda x, y: 2 + np.sin(np.pi * x) * np.sin(np.pi * y)}
    return Simulation({"t": t, "x": x, "y": y, "u": u}, {"boundary": "walls", "extent": [-1, 1, -1, 1]}, text, truth)


def prey_and_predators(seed: int) -> Simulation:
    """Three series of 8 snapshots at 32 points, with Holling's predation u v / (0.4 + u)."""
    rng, ring = np.random.default_rng(seed), _Ring(10)

    def eaten(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return u * v / (0.4 + u)

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        u, v = state
        prey = 0.05 * ring.derivative(u, 2) + u * (1 - u) - eaten(u, v)
        return [prey, 0.1 * ring.derivative(v, 2) + 2 * eaten(u, v) - 0.8 * v]

    starts = [[0.55 + 0.4 * ring.waves(rng), 0.4 + 0.3 * ring.waves(rng)] for _ in range(3)]
    table = _stack([ring.series(rates, first, np.linspace(0, 4, 8), "uv", 0.01, rng) for first in starts])
    text = {
        "rates": {"u": "0.05 * laplace(u) + u * (1 - u) - f(u, v)", "v": "0.1 * laplace(v) + 2 * f(u, v) - 0.8 * v"},
        "learn": ["f"],
    }
    return Simulation(table, {"group": "series", "period": 10}, text, {"f": eaten})


def reaction(seed: int, D: float, f: Callable[[np.ndarray], np.ndarray]) -> Simulation:
    """Three series of 6 snapshots at 32 points, of one species that diffuses and reacts."""
    rng, ring = np.random.default_rng(seed), _Ring(10)

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        return [D * ring.derivative(state[0], 2) + f(state[0])]

    starts = [[mean + 0.9 * mean * ring.waves(rng, 5)] for mean in (0.15, 0.3, 0.5)]
    table = _stack([ring.series(rates, first, np.linspace(0, 2.5, 6), "u", 0.02, rng) for first in starts])
    text = {"rates": {"u": "D * laplace(u) + f(u)"}, "learn": {"D": {"positive": True}, "f": {}}}
    return Simulation(table, {"group": "series", "period": 10}, text, {"f": f}, {"D": D})


def chemotaxis(seed: int) -> Simulation:
    """Three series of the cells alone. Their chemical is hidden, and starts at 0."""
    rng, ring = np.random.default_rng(seed), _Ring(10)

    def sensitivity(u: np.ndarray) -> np.ndarray:
        return 1.5 * u / (1 + u**2)

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        u, c = state
        flux = 0.3 * ring.derivative(u) - sensitivity(u) * ring.derivative(c)
        return [ring.derivative(flux), 0.5 * ring.derivative(c, 2) + u - c]

    starts = [[1 + 0.7 * ring.waves(rng), 0 * ring.x] for _ in range(3)]
    table = _stack([ring.series(rates, first, np.linspace(0, 4, 8), "u", 0.02, rng) for first in starts])
    text = {
        "rates": {"u": "div(0.3 * grad(u) - chi(u) * grad(c))", "c": "0.5 * laplace(c) + u - c"},
        "learn": ["chi"],
        "initial": {"c": 0},
    }
    return Simulation(table, {"group": "series", "period": 10}, text, {"chi": sensitivity})


def rod(seed: int) -> Simulation:
    """A cold rod whose left end is suddenly held at 1. Its right end stays at 0."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 129)

    def conductivity(x: np.ndarray) -> np.ndarray:
        return 1 + 0.5 * np.sin(2 * np.pi * x)

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        flux = conductivity((x[1:] + x[:-1]) / 2) * np.diff(state[0]) / x[1]
        return [np.pad(np.diff(flux) / x[1], 1)]

    times = np.linspace(0.02, 0.3, 15)
    u = _integrate(rates, [1.0 * (x == 0)], times)[:, 0, 2::4]
    text = {
        "rates": {"u": "div(k(x) * grad(u))"},
        "learn": {"k": {"positive": True}},
        "initial": {"u": 0},
        "boundary": {"left": {"u": {"value": 1}}, "right": {"u": {"value": 0}}},
    }
    read = {"boundary": "walls", "extent": [0, 1]}
    return Simulation(_table(times, x[2::4], {"u": u}, 0.01, rng), read, text, {"k": conductivity})


def keller_segel(seed: int) -> Simulation:
    """Two series of the cells and of their chemical."""
    rng, ring = np.random.default_rng(seed), _Ring(10)

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        u, c = state
        flux = 0.3 * ring.derivative(u) - 0.6 * u * ring.derivative(c)
        return [ring.derivative(flux), 0.5 * ring.derivative(c, 2) + 0.8 * u - 1.2 * c]

    starts = [[1 + 0.6 * ring.waves(rng), 0.6 + 0.5 * ring.waves(rng)] for _ in range(2)]
    table = _stack([ring.series(rates, first, np.linspace(0, 3, 7), "uc", 0.01, rng) for first in starts])
    numbers = {"D": 0.3, "chi": 0.6, "D_c": 0.5, "production": 0.8, "decay": 1.2}
    return Simulation(table, {"group": "series", "period": 10}, "keller_segel", numbers=numbers)


def adhesion(seed: int) -> Simulation:
    """Three series of two types, each of which adheres to its own kind more than to the other."""
    rng, ring = np.random.default_rng(seed), _Ring(10)

    def well(depth: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda r: -depth * np.exp(-(r**2) / 2)

    kernels = {"W_AA": well(0.16), "W_AB": well(0.05), "W_BB": well(0.1)}

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        changes = []
        for own, other, within in zip(state, state[::-1], ("W_AA", "W_BB"), strict=True):
            potential = ring.convolve(kernels[within], own) + ring.convolve(kernels["W_AB"], other)
            changes.append(ring.derivative(0.2 * ring.derivative(own) + own * ring.derivative(potential)))
        return changes

    starts = [[1 + 0.6 * ring.waves(rng, 5), 1 + 0.6 * ring.waves(rng, 5)] for _ in range(3)]
    table = _stack([ring.series(rates, first, np.linspace(0, 4, 6), "AB", 0.005, rng) for first in starts])
    return Simulation(table, {"group": "series", "period": 10}, "adhesion", kernels, {"D": 0.2})


def cahn_hilliard(seed: int) -> Simulation:
    """Two series of a mixture that separates, with the chemical potential u³ − u."""
    rng, ring = np.random.default_rng(seed), _Ring(16, nodes=96)

    def potential(u: np.ndarray) -> np.ndarray:
        return u**3 - u

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        return [ring.derivative(potential(state[0]) - 0.5 * ring.derivative(state[0], 2), 2)]

    table = _stack(
        [ring.series(rates, [0.4 * ring.waves(rng)], np.linspace(0, 7, 8), "u", 0.01, rng) for _ in range(2)]
    )
    return Simulation(table, {"group": "series", "period": 16}, "cahn_hilliard", {"mu": potential}, {"gamma": 0.5})


def _radial_laplacian(f: np.ndarray, r: np.ndarray) -> np.ndarray:
    """By central differences on nodes from the centre to a closed rim."""
    padded = np.pad(f, 1, mode="reflect")
    second = np.diff(padded, 2) / r[1] ** 2
    first = (padded[2:] - padded[:-2]) / (2 * r[1])
    return second + np.concatenate([second[:1], first[1:] / r[1:]])


def photobleaching(seed: int) -> Simulation:
    """A round spot, in µm and seconds, of which only the sum of free and bound molecules is seen."""
    rng, r = np.random.default_rng(seed), np.linspace(0, 10, 81)
    numbers = {"D": 4.0, "k_on": 0.5, "k_off": 0.25, "level": 100.0, "depth": 0.8, "width": 2.0}

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        binding = 0.5 * state[0] - 0.25 * state[1]
        return [4 * _radial_laplacian(state[0], r) - binding, binding]

    unbleached = 100 * (1 - 0.8 * np.exp(-((r / 2) ** 2)))
    times = np.linspace(0, 15, 31)
    total = _integrate(rates, [unbleached / 3, 2 * unbleached / 3], times).sum(1)[:, 2::4]
    table = _table(times, r[2::4], {"fluorescence": total}, 0.5, rng)
    return Simulation(table, {"geometry": "disc"}, "photobleaching", numbers=numbers)


def cell_cycle(seed: int) -> Simulation:
    """A round colony, in µm, hours and cells per mm²."""
    rng, r = np.random.default_rng(seed), np.linspace(0, 2000, 81)
    laws = {"start_rate": lambda n: 0.2 / (1 + (n / 3000) ** 4), "division_rate": lambda n: 0.15 * np.exp(-n / 4000)}

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        starts, divisions = (law(state.sum(0)) * cells for law, cells in zip(laws.values(), state, strict=True))
        spread = [1500 * _radial_laplacian(cells, r) for cells in state]
        return [spread[0] - starts + 2 * divisions, spread[1] + starts - divisions]

    colony = 0.1 + 1 / (1 + np.exp((r - 800) / 120))
    times, observed = np.linspace(0, 36, 13), np.arange(25, 2000, 50.0)
    states = CubicSpline(r, _integrate(rates, [1200 * colony, 600 * colony], times), axis=2)(observed)
    table = _table(times, observed, {"G1": states[:, 0], "SG2M": states[:, 1]}, 15, rng)
    return Simulation(table, {"geometry": "disc"}, "cell_cycle", laws, {"D": 1500})
