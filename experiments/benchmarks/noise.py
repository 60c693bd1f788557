"""Accuracy, coverage and verdicts on noisy data, over many noise draws: `python -m experiments.benchmarks.noise`.

Every fit uses the defaults unless its row says otherwise, with σ and κ unknown. The true states are solved on a grid
four times finer than the data.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import upde
from experiments.benchmarks.sampling import Sampling, print_row

POINTS, FINER = 100, 4
MODELS: dict[str, tuple[str, dict[str, float], dict[str, float] | None]] = {
    "fig3": ("mm", {"n": 3, "d": 1}, None),
    "S13": ("mm", {"n": 1, "d": 3}, None),
    "tophat": ("tophat", {"w": 0.4}, None),
    "fig5": ("mm", {"n": 2, "d": 1.5}, {"a": 2, "n": 1.5}),
    "gaussian": ("gaussian", {"w": 0.5}, None),
}


@dataclass(frozen=True)
class Row:
    """The `states` (in order of free energy) of a model at each of `kappas`, each seen `replicates` times.

    W is a network, or with `family` the true formula with all its parameters learned.
    """

    model: str
    kappas: tuple[float, ...]
    states: tuple[int, ...]
    sigma: float
    replicates: int = 1
    method: str = "auto"
    family: bool = False


ROWS = {
    **{f"fig3, σ = {sigma}": Row("fig3", (8,), (1, 2, 3, 4), sigma) for sigma in (0.01, 0.025, 0.05, 0.1)},
    "S13, σ = 0.025": Row("S13", (30,), (0, 1, 2, 3), 0.025),
    "tophat, σ = 0.025": Row("tophat", (12,), (0, 1, 2, 3), 0.025),
    "fig5, σ = 0.025": Row("fig5", (5,), (0, 1, 2), 0.025),
    "conditions, σ = 0.025": Row("fig3", (6, 8, 12), (0,), 0.025, replicates=3),
    "S13, σ = 0.1": Row("S13", (30,), (0, 1, 2, 3), 0.1),
    "fig3 stable alone, σ = 0.025": Row("fig3", (8,), (0,), 0.025),
    "multistart on fig3, σ = 0.01": Row("fig3", (8,), (1, 2, 3, 4), 0.01, method="multistart"),
    "gaussian family, σ = 0.02": Row("gaussian", (6,), (0,), 0.02, family=True),
}


def true_model(name: str, kappa: float) -> upde.AggregationDiffusion:
    kernel, options, plateau = MODELS[name]
    potential = None if plateau is None else upde.Potential("plateau", **plateau)  # type: ignore[arg-type]
    W = upde.Kernel(kernel, **options)  # type: ignore[arg-type]
    return upde.AggregationDiffusion(upde.Torus(POINTS * FINER), W=W, V=potential, kappa=kappa)


@cache
def true_states(name: str, kappa: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=upde.AccuracyWarning):
        return upde.steady_states(true_model(name, kappa)).u.numpy()


def observe(row: Row, seed: int) -> upde.Observations:
    """A long table of noisy profiles, clipped at zero. Replicates are shifted at random."""
    rng, x = np.random.default_rng(seed), math.pi * (np.arange(POINTS) / POINTS - 0.5)
    profiles, conditions = [], []
    for kappa in row.kappas:
        for u in np.repeat(true_states(row.model, kappa)[list(row.states)], row.replicates, axis=0):
            shifted = np.roll(u, rng.integers(len(u)) if row.replicates > 1 else 0)[:: len(u) // POINTS]
            profiles.append((shifted + row.sigma * rng.standard_normal(POINTS)).clip(min=0))
            conditions.append(row.kappas.index(kappa))
    table = {
        "x": np.tile(x, len(profiles)),
        "u": np.concatenate(profiles),
        "profile": np.repeat(np.arange(len(profiles)), POINTS),
        "condition": np.repeat(conditions, POINTS),
    }
    return upde.read(table, column="u", group="profile", condition="condition")


def measure(row: Row, seed: int) -> dict[str, dict[str, float]]:
    """One draw's figures for each learned function."""
    truth, data = true_model(row.model, float(np.mean(row.kappas))), observe(row, seed)
    kernel, parameters, _ = MODELS[row.model]
    learned: dict[str, Any] = dict.fromkeys(parameters, "learn")
    model = upde.AggregationDiffusion(
        upde.Torus(POINTS),
        W=upde.Kernel(kernel, **learned) if row.family else upde.Kernel(upde.MLP()),
        V=upde.Potential(upde.MLP(), periodic=False) if row.model == "fig5" else None,
        kappa="per_condition" if len(row.kappas) > 1 else "learn",
    )
    fit = upde.fit(upde.Objective(model, data), method=row.method)
    low, high = fit.scalars["kappa"].interval or (math.nan, math.nan)
    figures = {}
    for name, error in fit.errors(truth).items():
        estimate, true = fit.functions[name], fit.true_functions(truth)[name]
        assert estimate.lower is not None
        assert estimate.upper is not None
        figures[name] = {
            "error": error,
            "coverage": float(((estimate.lower <= true) & (true <= estimate.upper)).mean()),
            "half_width": float((estimate.upper - estimate.lower).mean() / 2 / true.std()),
            "identified": estimate.verdict == "identified",
            "confidently_wrong": estimate.verdict == "identified" and error > 0.25,
            "kappa_held": bool(low <= np.mean(row.kappas) <= high),
            "rejected": fit.rejected,
            "seconds": fit.cpu_seconds,
        }
    for name, value in parameters.items() if row.family else ():
        low, high = fit.scalars[f"W.{name}"].interval or (math.nan, math.nan)
        figures["W"] |= {f"{name}_held": low <= value <= high, f"{name}_interval_width": (high - low) / value}
    return figures


def summarise(draws: list[dict[str, float]]) -> dict[str, float]:
    errors = np.array([draw["error"] for draw in draws])
    means = {key: float(np.mean([draw[key] for draw in draws])) for key in draws[0] if key != "error"}
    width = means.pop("half_width")
    ends = {"median_error": float(np.median(errors)), "worst_error": float(errors.max())}
    return ends | {"half_width": width, "width_over_error": width / float(np.sqrt(np.square(errors).mean()))} | means


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=20, out="outputs/bench_noise.json"), {}
    with sampling.pool() as pool:
        for title in sampling.titles:
            draws = list(pool.map(measure, [ROWS[title]] * len(sampling.seeds), sampling.seeds))
            for name in draws[0]:
                figures = results[f"{title}: {name}"] = summarise([draw[name] for draw in draws])
                print_row(f"{title}: {name}", figures)
    sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import noise  # Workers then import `measure`, and keep its cache of states.

    noise.main()
