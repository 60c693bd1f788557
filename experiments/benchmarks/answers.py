"""How often the finding, contrasts, forecasts and evidence are right: `python -m experiments.benchmarks.answers`."""

from collections.abc import Callable
from functools import partial

import numpy as np

import upde
from experiments.benchmarks import noise, wells
from experiments.benchmarks.sampling import Sampling, print_row, summarise
from experiments.benchmarks.wells import Treatment

Figures = dict[str, float]
TRUE_ONSET = 6.2494
"""The κ at which the uniform state of mm(3,1) gives way: π over minus the kernel's least Fourier multiplier."""


def drug(control: Treatment, treated: Treatment, seed: int) -> Figures:
    """The wells, fitted as by `kappa=per_condition D=per_condition`."""
    table, expected = wells.simulate({"control": control, "drug": treated}, seed)
    model = upde.AggregationDiffusion(
        upde.Torus(128, wells.LENGTH), W=upde.Kernel(upde.MLP()), kappa="per_condition", D="per_condition"
    )
    fit = upde.fit(upde.Objective(model, upde.read(table, condition="Treatment")), starts=1)
    ratios = {"D": treated.diffusivity / control.diffusivity}
    if control.attraction:
        ratios["kappa"] = treated.attraction / control.attraction
    checks = {"rejected": fit.rejected, "seconds": fit.cpu_seconds}
    return _contrasts(fit, ratios) | _finding(fit) | _forecast(fit, expected) | checks


def _contrasts(fit: upde.Fit, ratios: dict[str, float]) -> Figures:
    figures: Figures = {}
    for contrast in fit.contrasts:
        low, high = contrast.interval
        figures[f"{contrast.name}_changed"] = bool(contrast.changed)
        if contrast.name in ratios:
            figures[f"{contrast.name}_held"] = low <= ratios[contrast.name] <= high
            figures[f"median_{contrast.name}_factor"] = (high / low) ** 0.5 if low > 0 else np.inf
    return figures


def _finding(fit: upde.Fit) -> Figures:
    found = fit.interaction
    assert found is not None
    low, high = found.reach_interval or (1, np.inf)
    return {
        "attraction": found.kind == "attraction",
        "none_detected": found.kind == "none detected",
        "reach_held_within_3": low <= wells.TRUE_REACH <= high < 3 * low,
        "median_upper_depth": found.depth_interval[1],
    }


def _forecast(fit: upde.Fit, expected: dict[str, np.ndarray]) -> Figures:
    """Over all wells together, against the true expected counts."""
    forecasts = upde.forecast(fit, wells.LATER)
    before, true = np.array([expected[forecast.series][-2:] for forecast in forecasts]).swapaxes(0, 1)
    u, lower, upper = (
        np.array([getattr(forecast, key)[-1] for forecast in forecasts]) for key in ("u", "lower", "upper")
    )
    return {
        "median_forecast_error": float(np.linalg.norm(u - true) / np.linalg.norm(true)),
        "median_unchanged_error": float(np.linalg.norm(before - true) / np.linalg.norm(true)),
        "forecast_coverage": float(((lower <= true) & (true <= upper)).mean()),
    }


def figure_3(seed: int) -> Figures:
    """Its four states at σ = 0.025, under the true kernel, a free one and a wrong family."""
    data = noise.observe(noise.ROWS["fig3, σ = 0.025"], seed)
    kernels = upde.Kernel("mm", n=3, d=1), upde.Kernel(upde.MLP()), upde.Kernel("gaussian", w="learn")
    objectives = (upde.Objective(upde.AggregationDiffusion(upde.Torus(noise.POINTS), W=W), data) for W in kernels)
    true, free, wrong = (upde.fit(objective, starts=4) for objective in objectives)
    low, high = np.array(free.onset_interval) / free.kappa
    evidence = np.array([true.log_evidence, free.log_evidence, wrong.log_evidence])
    return {
        "onset_held_within_1.5": low <= TRUE_ONSET / 8 <= high < 1.5 * low,
        "median_onset_width": high / low,
        "ranked": evidence[0] > evidence[1] > evidence[2],
        "median_true_over_free": evidence[0] - evidence[1],
        "median_free_over_wrong": evidence[1] - evidence[2],
    }


ROWS: dict[str, Callable[[int], Figures]] = {
    "the drug halves the attraction": partial(drug, Treatment(), Treatment(attraction=6.5)),
    "the drug slows the cells": partial(drug, Treatment(), Treatment(diffusivity=80)),
    "no interaction": partial(drug, Treatment(attraction=0), Treatment(attraction=0)),
    "Figure 3": figure_3,
}


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=20, out="outputs/bench_answers.json"), {}
    with sampling.pool() as pool:
        for title in sampling.titles:
            results[title] = summarise(list(pool.map(ROWS[title], sampling.seeds)))
            print_row(title, results[title])
            sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import answers  # Workers then import the rows, and keep their caches.

    answers.main()
