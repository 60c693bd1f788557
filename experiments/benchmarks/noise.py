"""Accuracy, coverage and verdicts on noisy data, over many noise draws: `python -m experiments.benchmarks.noise`.

Every fit uses the defaults unless its row says otherwise, with σ and κ unknown. The true states are solved on a grid
four times finer than the data. The *rings* have a new random kernel in each draw.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import upde
from experiments.benchmarks import rings
from experiments.benchmarks.rings import Rings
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


RINGS = {
    "rings": Rings(),
    "rings, background 0.08": Rings(background=0.08),
    "rings, background 0.02": Rings(background=0.02),
    "rings, blur 0.05": Rings(blur=0.05),
    "rings, outliers": Rings(outliers=0.02),
    "rings, κ differs by 5%": Rings(scatter=0.05),
    "rings, correlated noise": Rings(correlation=0.05),
    "rings, five replicates": Rings(replicates=5, scatter=0.05),
    "rings in potentials": Rings(sigma=0.01, potentials=6),
}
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


def measure(row: Row | Rings, seed: int) -> dict[str, dict[str, float]]:
    """One draw's figures for each learned function."""
    return _measure_rings(row, seed) if isinstance(row, Rings) else _measure_model(row, seed)


def _figures(fit: upde.Fit, name: str, true: np.ndarray) -> dict[str, float]:
    estimate = fit.functions[name]
    assert estimate.lower is not None
    assert estimate.upper is not None
    error = float(np.linalg.norm(estimate.effective - true) / np.linalg.norm(true))
    return {
        "error": error,
        "coverage": float(((estimate.lower <= true) & (true <= estimate.upper)).mean()),
        "half_width": float((estimate.upper - estimate.lower).mean() / 2 / true.std()),
        "identified": estimate.verdict == "identified",
        "confidently_wrong": estimate.verdict == "identified" and error > 0.25,
        "rejected": fit.rejected,
        "seconds": fit.cpu_seconds,
    }


def fit_rings(row: Rings, seed: int, **options: Any) -> upde.Fit:
    """The fit is told that there is a blur, and the potentials. It is told of no other flaw."""
    told: dict[str, Any] = {"blur": "learn" if row.blur else 0, "potential": "V" if row.potentials else None}
    table = rings.measure_rings(row, seed)
    data = upde.read(table, column="u", group="well", condition="dose", kind="density", **told)
    kappa = "learn" if row.potentials else "per_condition"
    model = upde.AggregationDiffusion(upde.Torus(POINTS), W=upde.Kernel(upde.MLP()), kappa=kappa)
    return upde.fit(upde.Objective(model, data), **options)


def _measure_rings(row: Rings, seed: int) -> dict[str, dict[str, float]]:
    fit = fit_rings(row, seed)
    true = np.mean(row.doses) * rings.random_kernel(seed)(fit.functions["W"].x)
    figures = _figures(fit, "W", true - true.mean())
    if fit.contrasts:
        low, high = [contrast for contrast in fit.contrasts if contrast.name == "kappa"][-1].interval
        figures |= {"ratio_held": low <= row.doses[-1] / row.doses[0] <= high, "ratio_interval_factor": high / low}
    return {"W": figures}


def _measure_model(row: Row, seed: int) -> dict[str, dict[str, float]]:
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
    held, true = {"kappa_held": bool(low <= np.mean(row.kappas) <= high)}, fit.true_functions(truth)
    figures = {
        name: _figures(fit, name, true[name]) | {"error": error} | held for name, error in fit.errors(truth).items()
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
    rows = RINGS | ROWS
    sampling, results = Sampling.from_arguments(__doc__, rows, draws=20, out="outputs/bench_noise.json"), {}
    with sampling.pool() as pool:
        for title in sampling.titles:
            draws = list(pool.map(measure, [rows[title]] * len(sampling.seeds), sampling.seeds))
            for name in draws[0]:
                figures = results[f"{title}: {name}"] = summarise([draw[name] for draw in draws])
                print_row(f"{title}: {name}", figures)
    sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import noise  # Workers then import `measure`, and keep its cache of states.

    noise.main()
