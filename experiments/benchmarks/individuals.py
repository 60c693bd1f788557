"""Accuracy and cost on the tracks and positions of individuals: `python -m experiments.benchmarks.individuals`."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import upde
from experiments.benchmarks import reference
from experiments.benchmarks.sampling import Sampling, print_row
from experiments.benchmarks.swarms import Swarm, as_table
from upde.assessment.estimates import Pair

DISH, JUDGED = Swarm(), np.linspace(4, 60, 113)
RING_KERNEL = reference.multimodal(3, 1, 5)
"""The uniform state gives way at κ = 6.25."""

RING = Swarm(50, np.pi, dims=1, periodic=True, pair=lambda r: RING_KERNEL(r) / 50)


PERSISTENT = replace(DISH, persistence=3.0, drift=(0.1, -0.05), periodic=True)
ERROR = 0.3
"""The localisation error of the persistent individuals."""


def core(r: np.ndarray) -> np.ndarray:
    return 3 * np.exp(-((r / 10) ** 2))


def lure(r: np.ndarray) -> np.ndarray:
    return -1.5 * np.exp(-((r / 25) ** 2))


def threat(r: np.ndarray) -> np.ndarray:
    return 2 * np.exp(-((r / 20) ** 2))


CHASE = replace(DISH, felt=((core, lure), (threat, core)))
NO_CHASE = replace(DISH, felt=((core, threat), (threat, core)))


def hills(x: np.ndarray) -> np.ndarray:
    """A landscape for the ring."""
    return 0.8 * np.cos(2 * x[..., 0] + 1) + 0.4 * np.sin(4 * x[..., 0])


def bowl(x: np.ndarray) -> np.ndarray:
    """A landscape for the dish."""
    return -1.5 * np.exp(-np.square((x - [120, 170]) / 70).sum(-1))


def fitted(
    table: dict[str, np.ndarray], kind: str, swarm: Swarm, *, landscape: bool = False, **options: Any
) -> upde.Fit:
    """With the defaults of the command line. The fit is told the window and its boundary, and nothing else."""
    options = {"window": [0, swarm.side] * swarm.dims, "boundary": "periodic" if swarm.periodic else "walls"} | options
    data = upde.read(table, kind=kind, **options)
    box = upde.Torus if swarm.periodic else upde.Interval if swarm.dims == 1 else upde.Rectangle
    grid = box(128 if swarm.dims == 1 else (32, 32), data.lengths[:2])
    V = upde.Potential(upde.MLP()) if landscape else None
    return upde.fit(upde.Objective(upde.AggregationDiffusion(grid, W=upde.Kernel(upde.MLP()), V=V), data))


def outcome(fit: upde.Fit) -> dict[str, float]:
    """What the fit test and the finding say."""
    assert fit.test
    assert fit.interaction
    none = fit.interaction.kind == "none detected"
    return {"rejected": fit.rejected, "rough": fit.test.rough, "none_detected": none}


def error_and_coverage(pair: Pair, true: np.ndarray, r: np.ndarray) -> tuple[float, float]:
    """The relative L² error of U at these distances, and its band's coverage there."""
    U, lower, upper = (np.interp(r, pair.r, item) for item in (pair.U, pair.lower, pair.upper))
    is_covered = (lower <= true) & (true <= upper)
    return float(np.linalg.norm(U - true) / np.linalg.norm(true)), float(is_covered.mean())


def of_pair(fit: upde.Fit, swarm: Swarm, r: np.ndarray = JUDGED) -> dict[str, float]:
    """Those of U, and the same for D."""
    assert fit.pair
    found = dict(zip(("error", "coverage"), error_and_coverage(fit.pair, swarm.pair(r), r), strict=True))
    if (D := fit.scalars["D"]).interval:
        found |= {"error_D": abs(D.value / swarm.D - 1), "coverage_D": D.interval[0] <= swarm.D <= D.interval[1]}
    return found | outcome(fit)


def tracks(seed: int, error: float = 0.0, missing: float = 0.0, length: int = 1000) -> dict[str, float]:
    """With this localisation error and share of missing spots. Each track breaks off after about so many frames."""
    generator, table = np.random.default_rng([seed, 1]), as_table(DISH.movie(seed))
    table |= {axis: table[axis] + error * generator.standard_normal(len(table["t"])) for axis in "xy"}
    if length < 1000:
        table["track"] = table["track"] + DISH.count * ((table["t"] + 7 * table["track"]) // length)
    seen = generator.random(len(table["t"])) >= missing
    return of_pair(fitted({name: item[seen] for name, item in table.items()}, "tracks", DISH), DISH)


def persistent(seed: int, swarm: Swarm = PERSISTENT) -> dict[str, float]:
    generator, table = np.random.default_rng([seed, 1]), as_table(swarm.movie(seed))
    for axis in "xyz"[: swarm.dims]:
        seen = table[axis] + ERROR * generator.standard_normal(len(table["t"]))
        table[axis] = seen % swarm.side if swarm.periodic else seen
    fit = fitted(table, "tracks", swarm)
    (found,) = fit.movement
    assert found.persistence_interval
    assert found.drift_interval
    (shortest, longest), (lows, highs) = found.persistence_interval, np.transpose(found.drift_interval)
    of_pair_or_none = of_pair(fit, swarm) if swarm.pair is not np.zeros_like else outcome(fit)
    return of_pair_or_none | {
        "error_persistence": abs(found.persistence / swarm.persistence - 1),
        "coverage_persistence": shortest <= swarm.persistence <= longest,
        "coverage_drift": float(np.mean((lows <= swarm.drift) & (swarm.drift <= highs))),
    }


def two_types(seed: int, swarm: Swarm) -> dict[str, float]:
    """The errors are those of the four potentials, and `error` is the greatest."""
    table = as_table(swarm.movie(seed))
    fit = fitted(table | {"type": swarm.types[table["track"]]}, "tracks", swarm, type="type")
    errors, coverages = {}, []
    for pair in fit.pairs:
        own, other = map(int, pair.types)
        errors[f"error_{own}{other}"], coverage = error_and_coverage(pair, swarm.felt[own][other](JUDGED), JUDGED)
        coverages.append(coverage)
    differ = fit.asymmetries[0].detected
    return {"error": max(errors.values()), **errors, "coverage": float(np.mean(coverages)), "differ": differ} | outcome(
        fit
    )


def frames(seed: int, stride: int) -> dict[str, float]:
    return of_pair(fitted(as_table(DISH.movie(seed)[::stride]), "positions", DISH), DISH)


def in_view(seed: int, kind: str) -> dict[str, float]:
    """A quarter of a dish that is twice as wide."""
    wide = replace(DISH, count=320, side=600.0, periodic=True)
    table = as_table(wide.movie(seed, substeps=5) if kind == "tracks" else wide.snapshots(seed, 20))
    inside = (table["x"] < DISH.side) & (table["y"] < DISH.side)
    return of_pair(fitted({name: item[inside] for name, item in table.items()}, kind, DISH, boundary="open"), DISH)


def ring(seed: int, landscape: bool = False) -> dict[str, float]:
    swarm = replace(RING, landscape=hills) if landscape else RING
    fit = fitted(as_table(swarm.snapshots(seed, 200)), "positions", swarm, landscape=landscape)
    kernel = fit.functions["W"]
    true = RING_KERNEL(kernel.x) - RING_KERNEL(kernel.x).mean()
    covered = (kernel.lower <= true) & (true <= kernel.upper)
    return {"error": np.std(kernel.effective - true) / true.std(), "coverage": covered.mean()} | outcome(fit)


def indifferent(seed: int, kind: str, dims: int, *, landscape: bool = True) -> dict[str, float]:
    """Individuals that feel a landscape and not each other. The fit may have to find that `landscape` unasked."""
    swarm = replace(RING, landscape=hills) if dims == 1 else replace(DISH, landscape=bowl)
    swarm = replace(swarm, pair=np.zeros_like)
    x = swarm.snapshots(seed, 200) if dims == 1 else swarm.movie(seed, substeps=2)[:: 1 if kind == "tracks" else 50]
    return outcome(fitted(as_table(x), kind, swarm, landscape=landscape))


ROWS: dict[str, Callable[[int], dict[str, float]]] = {
    "tracks": tracks,
    "tracks, localisation error 1": partial(tracks, error=1.0),
    "tracks, error 1, a tenth missing, 30 frames long": partial(tracks, error=1.0, missing=0.1, length=30),
    "tracks in a field of view": partial(in_view, kind="tracks"),
    "persistent, on a torus": persistent,
    "persistent, between walls": partial(persistent, swarm=replace(PERSISTENT, periodic=False, drift=(0.02, -0.01))),
    "persistent, in space": partial(persistent, swarm=replace(PERSISTENT, dims=3, side=130.0, drift=(0.1, -0.05, 0))),
    "persistent, no interaction": partial(persistent, swarm=replace(PERSISTENT, pair=np.zeros_like)),
    "two types, a chase": partial(two_types, swarm=CHASE),
    "two types, no chase": partial(two_types, swarm=NO_CHASE),
    "positions, every 50th frame": partial(frames, stride=50),
    "positions, every frame": partial(frames, stride=1),
    "positions in a field of view": partial(in_view, kind="positions"),
    "ring": ring,
    "ring in a landscape": partial(ring, landscape=True),
    "no interaction, ring": partial(indifferent, kind="positions", dims=1),
    "no interaction, dish's tracks": partial(indifferent, kind="tracks", dims=2),
    "no interaction, dish's every 50th frame": partial(indifferent, kind="positions", dims=2),
    "no interaction, ring, not told of V": partial(indifferent, kind="positions", dims=1, landscape=False),
}


def timed(title: str, seed: int) -> dict[str, float]:
    """The CPU time includes the simulation's."""
    began = time.process_time()
    found = ROWS[title](seed)
    return {key: float(value) for key, value in found.items()} | {"cpu_seconds": time.process_time() - began}


def summarised(draws: list[dict[str, float]]) -> dict[str, float]:
    """Errors and times are medians, and shares are means."""
    columns = {key: [draw[key] for draw in draws] for key in draws[0]}
    medians = [key for key in columns if key.startswith("error") or key == "cpu_seconds"]
    summary = {key: float((np.median if key in medians else np.mean)(item)) for key, item in columns.items()}
    return summary | ({"worst_error": max(columns["error"])} if "error" in columns else {})


def main() -> None:
    sampling = Sampling.from_arguments(__doc__, ROWS, draws=10, out="outputs/bench_individuals.json")
    results: dict[str, Any] = {}
    with sampling.pool() as pool:
        for title in sampling.titles:
            draws = list(pool.map(partial(timed, title), sampling.seeds))
            results[title] = {"summary": summarised(draws), "draws": draws}
            print_row(title, results[title]["summary"])
    sampling.write(results)


if __name__ == "__main__":
    main()
