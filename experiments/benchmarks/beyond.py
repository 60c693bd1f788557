"""Accuracy on time series, between walls and on a plane: `python -m experiments.benchmarks.beyond`."""

import resource
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import upde
from experiments.benchmarks import reference
from experiments.benchmarks.sampling import Sampling, print_row

X = np.pi * (np.arange(100) / 100 - 0.5)
TIMES = 0.05 * np.arange(10)
KERNEL = reference.multimodal(3, 1, 8)
WALL_KERNEL = reference.multimodal(3, 1, 8, reach=np.pi)


def hill(x: np.ndarray) -> np.ndarray:
    """A potential with two modes."""
    return 0.8 * np.cos(2 * x + 1) + 0.4 * np.sin(4 * x)


@cache
def snapshots(with_potential: bool = False) -> np.ndarray:
    """Ten snapshots and a steady state, at 100 points."""
    potential = hill if with_potential else np.zeros_like
    return reference.evolve_on_circle(KERNEL, potential, reference.first_snapshot, np.r_[TIMES, 100])[:, ::2]


def long_table(times: np.ndarray, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
    return {"t": np.repeat(times, len(x)), "x": np.tile(x, len(times)), "u": u.ravel()}


def noisy(u: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    return (u + sigma * np.random.default_rng(seed).standard_normal(u.shape)).clip(min=0)


def learned(grid: Any, potential: bool = False) -> upde.AggregationDiffusion:
    return upde.AggregationDiffusion(
        grid, W=upde.Kernel(upde.MLP()), V=upde.Potential(upde.MLP()) if potential else None
    )


def figures(fit: upde.Fit, **truth: reference.Function) -> dict[str, float]:
    """Each function's error and coverage, and whether it is called identified."""
    found = {"rejected": float(fit.rejected)}
    for name, function in truth.items():
        estimate = fit.functions[name]
        true = function(estimate.x if estimate.x.ndim == 1 else np.hypot(*estimate.x.T))
        true = true - true.mean()
        found[f"error_{name}"] = float(np.std(estimate.effective - true) / true.std())
        found[f"coverage_{name}"] = float(((estimate.lower <= true) & (true <= estimate.upper)).mean())
        found[f"identified_{name}"] = float(estimate.verdict == "identified")
    return found | ({"error_D": abs(fit.scalars["D"].value - 1)} if fit.data.timed else {})


def series(sigma: float, seed: int, with_potential: bool = False) -> dict[str, float]:
    table = long_table(TIMES, X, noisy(snapshots(with_potential)[:-1], sigma, seed))
    fit = upde.fit(upde.Objective(learned(upde.Torus(100), with_potential), table))
    return figures(fit, W=KERNEL, **({"V": hill} if with_potential else {}))


def one_steady_profile(sigma: float, seed: int) -> dict[str, float]:
    table = {"x": X, "u": noisy(snapshots(True)[-1], sigma, seed)}
    return figures(upde.fit(upde.Objective(learned(upde.Torus(100), True), table)), W=KERNEL, V=hill)


@cache
def wall_states() -> np.ndarray:
    """A central peak, two sharp peaks and two blunt ones, at the centres of 100 cells."""
    seeds: list[reference.Function] = [
        lambda x: np.exp(-30 * x**2) + 1e-3,
        lambda x: np.exp(-20 * (np.abs(x) - 0.5) ** 2) + 1e-2,
        lambda x: np.exp(-9 * (np.abs(x) - 0.33) ** 2) + 0.15,
    ]
    return np.stack([reference.steady_between_walls(WALL_KERNEL, seed, X + np.pi / 200) for seed in seeds])


def walls(sigma: float, seed: int) -> dict[str, float]:
    table = {"x": X + np.pi / 200} | {f"u{i}": u for i, u in enumerate(noisy(wall_states(), sigma, seed))}
    return figures(upde.fit(upde.Objective(learned(upde.Interval(256)), table)), W=WALL_KERNEL)


def plane(share: float, seed: int) -> dict[str, float]:
    """`share` is the noise relative to the mean density."""
    images = noisy(reference.steady_on_plane()[:, ::2, ::2], share / (2 * np.pi) ** 2, seed)
    return figures(upde.fit(upde.Objective(learned(upde.Torus(64, 2 * np.pi, dims=2)), images)), W=reference.ring)


ROWS: dict[str, tuple[Callable[..., dict[str, float]], float, tuple]] = {
    "series, exact": (series, 0, ()),
    "series, σ = 0.01": (series, 0.01, ()),
    "series with V, σ = 0.01": (series, 0.01, (True,)),
    "its steady state alone, σ = 0.01": (one_steady_profile, 0.01, ()),
    "walls, exact": (walls, 0, ()),
    "walls, σ = 0.01": (walls, 0.01, ()),
    "plane, exact": (plane, 0, ()),
    "plane, 5% noise": (plane, 0.05, ()),
}


def measure(title: str, seed: int) -> dict[str, float]:
    (function, noise, options), began = ROWS[title], time.perf_counter()
    found = function(noise, seed, *options)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return found | {"seconds": time.perf_counter() - began, "peak_gigabytes": memory}


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=5, out="outputs/bench_beyond.json"), {}
    with sampling.pool() as pool:
        seeds = {title: sampling.seeds if ROWS[title][1] else [0] for title in sampling.titles}  # Exact rows need one.
        jobs = {title: [pool.submit(measure, title, seed) for seed in item] for title, item in seeds.items()}
        for title, of_row in jobs.items():
            draws = [job.result() for job in of_row]
            results[title] = {
                key: float((np.median if key.startswith("error") else np.mean)([draw[key] for draw in draws]))
                for key in draws[0]
            }
            print_row(title, results[title])
    sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import beyond  # Workers then import `measure`, and keep its caches.

    beyond.main()
