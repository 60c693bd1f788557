"""Accuracy and cost on simulated cell populations: `python -m experiments.benchmarks.populations`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import upde
from experiments.benchmarks import assays
from experiments.benchmarks.sampling import Sampling, print_row
from experiments.benchmarks.splines import fit_splines

GRID = upde.Interval(2 * assays.COLUMNS, assays.LENGTH)
"""The command line's default for these data."""


def free_laws() -> upde.Population:
    """`diffusion=mlp growth=mlp`."""
    return upde.Population(GRID, diffusion=upde.Diffusion(upde.MLP()), growth=upde.Growth(upde.MLP()))


def fitted(model: upde.Population, counts: np.ndarray) -> tuple[upde.Fit, float]:
    """The fit with all defaults, and its CPU time from reading to bands."""
    began = time.process_time()
    data = upde.read(assays.long_table(counts), kind="counts", group="well", boundary="walls")
    return upde.fit(upde.Objective(model, data)), time.process_time() - began


def scores(fit: upde.Fit, name: str, law: assays.Law) -> dict[str, float]:
    """A law's error and coverage, over the densities that the data cover."""
    estimate = fit.functions[name]
    true = law(estimate.x)
    inside = (estimate.lower <= true) & (true <= estimate.upper)
    return {
        f"error_{name}": float(fit.error_of(name, estimate.effective, true)),
        f"coverage_{name}": float(inside[estimate.judged].mean()),
    }


def assay(seed: int) -> dict[str, float]:
    """Both methods get the same counts, and are scored over the same densities."""
    counts, began = np.random.default_rng(seed).poisson(assays.expected_counts()), time.process_time()
    splines = fit_splines(counts, assays.TIMES, assays.WIDTH)
    found = {"baseline_seconds": time.process_time() - began}
    fit, found["seconds"] = fitted(free_laws(), counts)
    for name, law, spline in zip(("diffusion", "growth"), (assays.diffusivity, assays.growth), splines, strict=True):
        u = fit.functions[name].x
        found |= scores(fit, name, law)
        found[f"error_{name}_of_baseline"] = float(fit.error_of(name, spline(u * assays.WIDTH), law(u)))
    return found | {"rejected": float(fit.rejected)}


def many_wells(seed: int) -> dict[str, float]:
    """The cost of 99 series beside that of 9."""
    generator, expected = np.random.default_rng(seed), assays.expected_counts()
    few = fitted(free_laws(), generator.poisson(expected))[1]
    fit, many = fitted(free_laws(), generator.poisson(expected.repeat(11, axis=0)))
    found = scores(fit, "diffusion", assays.diffusivity) | scores(fit, "growth", assays.growth)
    return found | {"seconds": many, "times_the_cost_of_9": many / few, "rejected": float(fit.rejected)}


def adhesion(seed: int, *, adheres: bool) -> dict[str, float]:
    """W and G are free, and D is a learned constant."""
    model = upde.Population(GRID, growth=upde.Growth(upde.MLP()), W=upde.Kernel(upde.MLP()))
    fit, seconds = fitted(model, np.random.default_rng(seed).poisson(assays.adhering_counts(adheres=adheres)))
    assert fit.interaction is not None
    found = scores(fit, "growth", assays.growth) | {"none_detected": float(fit.interaction.kind == "none detected")}
    if adheres:
        found["error_W"] = float(fit.error_of("W", fit.functions["W"].effective, assays.adhesion(fit.functions["W"].x)))
    return found | {"seconds": seconds, "rejected": float(fit.rejected)}


ROWS: dict[str, Callable[[int], dict[str, float]]] = {
    "the assay": assay,
    "99 wells": many_wells,
    "adhesion": partial(adhesion, adheres=True),
    "no adhesion": partial(adhesion, adheres=False),
}

COSTLY = {"99 wells": 2, "adhesion": 5, "no adhesion": 5}
"""The most draws of the rows that take over a minute each."""


def summary(draws: list[dict[str, float]]) -> dict[str, float]:
    """Errors are medians, and all else is a mean."""
    averages = {key: np.median if key.startswith("error") else np.mean for key in draws[0]}
    found = {key: float(average([draw[key] for draw in draws])) for key, average in averages.items()}
    if "baseline_seconds" in found:
        found["times_the_baseline"] = found["seconds"] / found["baseline_seconds"]
    return found


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=10, out="outputs/bench_populations.json"), {}
    with sampling.pool() as pool:
        seeds = {title: sampling.seeds[: COSTLY.get(title)] for title in sampling.titles}
        jobs = {title: [pool.submit(ROWS[title], seed) for seed in item] for title, item in seeds.items()}
        for title, of_row in jobs.items():
            results[title] = summary([job.result() for job in of_row])
            print_row(title, results[title])
    sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import populations  # Workers then import the rows, and keep their caches.

    populations.main()
