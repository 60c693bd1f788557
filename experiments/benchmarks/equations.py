"""Errors, bands and cost of equations in text, on independent data: `python -m experiments.benchmarks.equations`.

Every fit has the defaults and the command line's grid. An error is the relative L² norm where the data cover a
function.
"""

import resource
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import yaml

import upde
from experiments.benchmarks import assays, simulations
from experiments.benchmarks.findings import Figures
from experiments.benchmarks.sampling import Sampling, print_row, summarise
from experiments.benchmarks.simulations import Simulation
from upde.cli.arguments import config_folder
from upde.data.gridding import cells_for_text, default_cells
from upde.grid import grid_type


def objective_of(simulation: Simulation) -> upde.Objective:
    """A simulation may name one of the ready equations."""
    text = simulation.text
    if isinstance(text, str):
        text = yaml.safe_load((config_folder() / "equation" / f"{text}.yaml").read_text(encoding="utf-8"))
    data = upde.read(simulation.table, **simulation.read)
    grid = grid_type(data.grid_boundary, data.geometry)(cells_for_text(data), data.lengths, dims=data.dims)
    assert not isinstance(text, str)
    return upde.Objective(upde.Equation(grid, text), data)


def score(fit: upde.Fit, simulation: Simulation) -> Figures:
    """Each unknown's error, and the share of the truth that the bands and the intervals hold."""
    figures: Figures = {}
    held = []
    for name, function in simulation.functions.items():
        estimate = fit.functions[name]
        arguments = estimate.x.reshape(len(estimate.x), -1).T
        truth = estimate.remove_level(function(*arguments))
        truth = truth - truth.mean() if estimate.axis == "offset" else truth
        figures[f"error of {name}"] = float(fit.error_of(name, estimate.effective, truth))
        held.append(((estimate.lower <= truth) & (truth <= estimate.upper))[estimate.judged].mean())
    for name, value in simulation.numbers.items():
        number = fit.scalars[name]
        assert number.interval is not None
        figures[f"error of {name}"] = abs(number.value / value - 1)
        held.append(number.interval[0] <= value <= number.interval[1])
    assert fit.test is not None
    return figures | {"coverage": float(np.mean(held)), "failed": fit.test.rejected or fit.test.rough}


def recover(simulate: Callable[[int], Simulation], seed: int) -> Figures:
    simulation = simulate(seed)
    fit = upde.fit(objective_of(simulation))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return score(fit, simulation) | {"seconds": fit.cpu_seconds, "gigabytes": gigabytes}


FISHER_KPP = {
    "rates": {"u": "D * laplace(u) + rate * u * (1 - u / capacity)"},
    "learn": {name: {"positive": True} for name in ("D", "rate", "capacity")},
}


def text_against_population(seed: int) -> Figures:
    """Fisher–KPP both ways, on one simulated scratch assay: the largest difference, and the ratio of the CPU times."""
    firsts = [assays.scratched(seeding) for seeding in assays.SEEDINGS]
    expected = np.stack([assays.evolved(first, lambda u: 0 * u + 600, assays.growth) for first in firsts])
    counts = np.random.default_rng(seed).poisson(expected.repeat(assays.REPLICATES, axis=0))
    data = upde.read(assays.long_table(counts), kind="counts", group="well", boundary="walls")
    grid = upde.Interval(default_cells(data), data.lengths)
    population = upde.Population(grid, diffusion=upde.Diffusion("constant"), growth=upde.Growth("logistic"))
    built_in, in_text = (
        upde.fit(upde.Objective(model, data)) for model in (population, upde.Equation(grid, FISHER_KPP))
    )
    names = {"D": "diffusion.value", "rate": "growth.rate", "capacity": "growth.capacity"}
    differences = [abs(in_text.scalars[own].value / built_in.scalars[its].value - 1) for own, its in names.items()]
    return {"difference": max(differences), "CPU ratio": in_text.cpu_seconds / built_in.cpu_seconds}


SIMULATED = (
    *("plate", "prey_and_predators", "chemotaxis", "rod"),
    *("cell_cycle", "keller_segel", "adhesion", "photobleaching", "cahn_hilliard"),
)
ROWS: dict[str, Callable[[int], Figures]] = {name: partial(recover, getattr(simulations, name)) for name in SIMULATED}
ROWS["Fisher-KPP"] = text_against_population


def measure(title: str, seed: int) -> Figures:
    with warnings.catch_warnings(action="ignore", category=upde.AccuracyWarning):
        return ROWS[title](seed)


def main() -> None:
    sampling, results = Sampling.from_arguments(__doc__, ROWS, draws=10, out="outputs/bench_equations.json"), {}
    with sampling.pool() as pool:
        for title in sampling.titles:
            results[title] = summarise(list(pool.map(partial(measure, title), sampling.seeds)))
            print_row(title, results[title])
            sampling.write(results)


if __name__ == "__main__":
    from experiments.benchmarks import equations  # Workers then import the rows.

    equations.main()
