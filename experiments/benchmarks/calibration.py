"""Do 95% bands hold the truth in 95%? `python -m experiments.benchmarks.calibration`.

Each draw has new true functions, from `random_functions.py`. Every fit has the defaults. A function is judged where
the data cover it, and a pair potential from the closest pair to a distance of 60, also beyond its fitted range.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import upde
from experiments.benchmarks import assays, random_functions, rings, simulations, wells
from experiments.benchmarks.equations import objective_of
from experiments.benchmarks.populations import GRID, free_laws
from experiments.benchmarks.random_functions import Function
from experiments.benchmarks.sampling import Sampling
from experiments.benchmarks.swarms import Swarm, as_table

Figures = dict[str, float]

FULL_COLUMN = 120 / assays.WIDTH
"""The density that the random laws of an assay take for 1."""

FARTHEST = 60.0
"""The distance up to which a pair potential is judged. That is about six times its core."""


@dataclass(frozen=True)
class Trial:
    """An `objective`, and the true `functions` and `numbers` behind its data."""

    objective: upde.Objective
    functions: Mapping[str, Function]
    numbers: Mapping[str, float] = field(default_factory=dict)


def _generator(seed: int) -> np.random.Generator:
    """That of the truth, which is independent of the noise's."""
    return np.random.default_rng([seed, 2])


def _strength(kernel: Function, length: float) -> float:
    """κ = ∫ (max κW − κW), on a ring."""
    values = kernel(np.linspace(-length / 2, length / 2, 4000, endpoint=False))
    return float(length * (values.max() - values.mean()))


def on_rings(seed: int, correlation: float = 0.0) -> Trial:
    """Stable states at three doses, with three replicates each."""
    rng = _generator(seed)
    shape, width = random_functions.well(rng), rng.uniform(0.25, 0.5)
    kernel = rings.at_onset(lambda x: shape(x / width))
    table = rings.measure_rings(rings.Rings(correlation=correlation), seed, kernel)
    data = upde.read(table, column="u", group="well", condition="dose", kind="density")
    model = upde.AggregationDiffusion(upde.Torus(rings.POINTS), W=upde.Kernel(upde.MLP()), kappa="per_condition")

    def at_mean_dose(x: np.ndarray) -> np.ndarray:
        return np.mean(rings.DOSES) * kernel(x)

    return Trial(upde.Objective(model, data), {"W": at_mean_dose}, {"kappa": _strength(at_mean_dose, np.pi)})


def in_wells(seed: int) -> Trial:
    """Time series of counts in six ring-shaped wells."""
    rng = _generator(seed)
    truth = wells.Treatment(rng.uniform(6, 13), rng.uniform(120, 280), rng.uniform(45, 80), random_functions.well(rng))
    table, _ = wells.simulate({"control": truth}, seed, wells=6)
    model = upde.AggregationDiffusion(upde.Torus(128, wells.LENGTH), W=upde.Kernel(upde.MLP()))
    numbers = {"D": truth.diffusivity, "kappa": _strength(truth.kernel, wells.LENGTH)}
    return Trial(upde.Objective(model, upde.read(table, condition="Treatment")), {"W": truth.kernel}, numbers)


def _law(shape: Function, size: float) -> Function:
    return lambda u: size * shape(u / FULL_COLUMN)


def _read_counts(counts: np.ndarray) -> upde.Observations:
    return upde.read(assays.long_table(counts), kind="counts", group="well", boundary="walls")


def scratch_assay(seed: int, replicates: int = assays.REPLICATES) -> Trial:
    """Poisson counts in so many wells at each of three seedings. D and G are free."""
    rng = _generator(seed)
    D = _law(random_functions.diffusivity(rng), rng.uniform(400, 1000))
    G = _law(random_functions.growth(rng), rng.uniform(0.03, 0.06))
    expected = np.stack([assays.evolved(assays.scratched(seeding), D, G) for seeding in assays.SEEDINGS])
    counts = np.random.default_rng(seed).poisson(expected.repeat(replicates, axis=0))
    return Trial(upde.Objective(free_laws(), _read_counts(counts)), {"diffusion": D, "growth": G})


def same_cells(seed: int) -> Trial:
    """Nine wells whose snapshots count the same cells. G is free, and D is a constant."""
    rng = _generator(seed)
    D, G = rng.uniform(300, 900), _law(random_functions.growth(rng), rng.uniform(0.02, 0.04))
    data = _read_counts(assays.followed_counts(seed, D, G, wells=9))
    model = upde.Population(GRID, growth=upde.Growth(upde.MLP()))
    return Trial(upde.Objective(model, data), {"growth": G}, {"diffusion.value": D})


def short_tracks(seed: int) -> Trial:
    """Fifty individuals over 150 frames, between walls."""
    rng = _generator(seed)
    shape, core = random_functions.pair_potential(rng), rng.uniform(7, 12)
    swarm = Swarm(count=50, side=240.0, pair=lambda r: shape(r / core), reach=120.0, D=rng.uniform(1, 3))
    table = as_table(swarm.movie(seed, frames=150))
    data = upde.read(table, kind="tracks", window=[0, swarm.side] * 2, boundary="walls")
    model = upde.AggregationDiffusion(upde.Rectangle(32, data.lengths), W=upde.Kernel(upde.MLP()))
    return Trial(upde.Objective(model, data), {"W": swarm.pair}, {"D": swarm.D})


def in_text(seed: int) -> Trial:
    """A reaction f(u) and a diffusivity, from three series on a ring."""
    rng = _generator(seed)
    D, per_individual = rng.uniform(0.03, 0.12), random_functions.growth(rng)
    simulation = simulations.reaction(seed, D, lambda u: u * per_individual(u))
    return Trial(objective_of(simulation), simulation.functions, simulation.numbers)


ROWS: dict[str, Callable[[int], Trial]] = {
    "rings": on_rings,
    "correlated noise": partial(on_rings, correlation=0.05),
    "time series in wells": in_wells,
    "the scratch assay": scratch_assay,
    "the same cells": same_cells,
    "99 wells": partial(scratch_assay, replicates=33),
    "short tracks": short_tracks,
    "an equation in text": in_text,
}


def _judged_curves(fit: upde.Fit, name: str, function: Function) -> np.ndarray:
    """The truth, the estimate and the two ends of its band, at the points that are judged."""
    if (pair := fit.pair) is not None:
        r = np.linspace(pair.closest, FARTHEST, 100)
        return np.array([function(r), *(np.interp(r, pair.r, curve) for curve in (pair.U, pair.lower, pair.upper))])
    estimate = fit.functions[name]
    truth = estimate.remove_level(function(estimate.x))
    truth = truth - truth.mean() if estimate.axis == "offset" else truth
    return np.array([truth, estimate.effective, estimate.lower, estimate.upper])[:, estimate.judged]


def score(fit: upde.Fit, trial: Trial) -> Figures:
    """One fit's figures. Errors and half-widths are relative to each function's RMS."""
    figures: Figures = {"seconds": fit.cpu_seconds, "rejected": fit.rejected}
    for name, function in trial.functions.items():
        truth, estimate, lower, upper = _judged_curves(fit, name, function)
        size = np.sqrt(np.square(truth).mean())
        figures[f"coverage of {name}"] = ((lower <= truth) & (truth <= upper)).mean()
        figures[f"error of {name}"] = np.sqrt(np.square(estimate - truth).mean()) / size
        figures[f"half-width of {name}"] = (upper - lower).mean() / 2 / size
    for name, value in trial.numbers.items():
        number = fit.scalars[name]
        assert number.interval is not None
        figures[f"held {name}"] = number.interval[0] <= value <= number.interval[1]
        figures[f"offset of {name}"] = number.value / value - 1
    return {key: float(value) for key, value in figures.items()}


def measure(title: str, seed: int) -> Figures:
    with warnings.catch_warnings(action="ignore", category=upde.AccuracyWarning):
        trial = ROWS[title](seed)
        return score(upde.fit(trial.objective), trial)


def _table(draws: Sequence[Figures], prefix: str) -> np.ndarray:
    """The figures (draws, unknowns) whose names begin so."""
    return np.array([[value for key, value in draw.items() if key.startswith(prefix)] for draw in draws])


def _mean_and_error(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    return float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5)


def _width(half_widths: np.ndarray, errors: np.ndarray) -> float:
    """The mean half-width over the RMS error, for the function whose band is the widest by that measure."""
    return float((half_widths.mean(0) / np.sqrt(np.square(errors).mean(0))).max())


def summarise(draws: Sequence[Figures]) -> dict[str, tuple[float, float]]:
    """A row's figures, each with its standard error. A fit covers under half if any of its functions does."""
    coverage, errors, half_widths, held = (_table(draws, key) for key in ("coverage", "error", "half-width", "held"))
    left_out = [_width(np.delete(half_widths, i, 0), np.delete(errors, i, 0)) for i in range(len(draws))]
    summary = {
        "coverage": _mean_and_error(coverage.mean(1)),
        "under half": _mean_and_error(coverage.min(1) < 0.5),
        "width": (_width(half_widths, errors), float(np.std(left_out) * (len(draws) - 1) ** 0.5)),  # By the jackknife.
    }
    if held.size:
        summary["scalars"] = _mean_and_error(held.mean(1))
    others = [key for key in draws[0] if not key.startswith(("coverage", "half-width", "held"))]
    return summary | {key: _mean_and_error([draw[key] for draw in draws]) for key in others}


def over_all_rows(summaries: Sequence[Mapping[str, tuple[float, float]]]) -> dict[str, tuple[float, float]]:
    """The rows count alike."""
    overall = {}
    for key in ("coverage", "under half", "width", "scalars"):
        if found := [summary[key] for summary in summaries if key in summary]:
            means, errors = np.transpose(found)
            overall[key] = float(means.mean()), float(np.linalg.norm(errors) / len(errors))
    return overall


def print_summary(title: str, summary: Mapping[str, tuple[float, float]]) -> None:
    print(title, *(f"{key} {mean:.3g} ± {error:.2g}" for key, (mean, error) in summary.items()), sep=", ", flush=True)


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=60, out="outputs/bench_calibration.json"), {}
    summaries = []
    with sampling.pool() as pool:
        for title in sampling.titles:
            draws = list(pool.map(partial(measure, title), sampling.seeds))
            summaries.append(summarise(draws))
            results[title] = {"summary": summaries[-1], "draws": draws}
            print_summary(title, summaries[-1])
            sampling.write(results)
    print_summary("all rows", over_all_rows(summaries))


if __name__ == "__main__":
    from experiments.benchmarks import calibration  # Workers then import the rows.

    calibration.main()
