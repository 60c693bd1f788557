"""CPU time per good start against three peers, and how upde scales: `make bench`.

Each comparison runs in one new process, with one thread on one core. Whole commands have all cores.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import loky
import numpy as np
import psutil

import upde
from experiments.benchmarks.problems import GOOD, Problem

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
ADAM_STEPS, LBFGS_STEPS = 50_000, 1_000
STARTS, LOOP_STARTS = 16, 2
"""Every batched contender gets the same number of starts. The plain loop runs one at a time, so two tell its cost."""


def command(*words: str) -> dict[str, float]:
    """The wall time of upde.train, and the peak memory of all its processes and of its largest worker."""
    total, worker = 0, 0
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        process = psutil.Popen(
            [sys.executable, "-m", "upde.train", *words, f"out={folder}/run"], stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            try:
                sizes = [own.memory_info().rss for own in (process, *process.children(recursive=True))]
                total, worker = max(total, sum(sizes)), max(worker, *sizes[1:], 0)
                process.wait(0.1)
            except (psutil.NoSuchProcess, psutil.TimeoutExpired):
                continue
        if process.returncode:
            raise SystemExit(f"upde.train {' '.join(words)} failed.")
    return {"seconds": time.perf_counter() - began, "gigabytes": total / 1e9, "worker_gigabytes": worker / 1e9}


def commands() -> dict[str, Any]:
    long = ("+experiment=fig5_joint", "ensemble.starts=800")
    one, two = command(*long, "workers=1"), command(*long, "workers=2")
    return {
        "help": command("--help"),
        "800 starts": command("+experiment=fig2_kernel", "ensemble.starts=800", "workers=2"),
        "8000 starts": command("+experiment=fig2_kernel", "ensemble.starts=8000", "workers=2"),
        "long run, one worker": one,
        "long run, two workers": two | {"speed_up": one["seconds"] / two["seconds"]},
    }


def _entry(seconds: float, good: int, starts: int) -> dict[str, Any]:
    """With no good start, the time per good start is at least the whole time."""
    return {"cpu_seconds": seconds, "starts": starts, "good": good, "per_good_start": seconds / max(good, 1)}


def ours(problem: Problem, starts: int) -> dict[str, Any]:
    fit = upde.fit(problem.objective(), starts=starts)
    true = fit.true_functions(problem.truth)
    errors = np.max([np.std(fit.ensemble.curves[name] - f, axis=1) / f.std() for name, f in true.items()], axis=0)
    return _entry(fit.cpu_seconds, int((errors < GOOD).sum()), starts)


def _our_adam_step(problem: Problem) -> float:
    recipes = [upde.Optimizer("paper", adam_steps=steps, lbfgs_steps=0) for steps in (1000, 6000)]
    short, long = (upde.fit(problem.objective(), starts=64, optimizer=recipe).cpu_seconds for recipe in recipes)
    return (long - short) / 5000 / 64


def against_peers(problem: Problem) -> dict[str, Any]:
    from experiments.benchmarks import peers

    found, start = {"upde": ours(problem, STARTS)}, problem.starts(STARTS)
    adam_seconds, weights = peers.optax_adam(problem, start, ADAM_STEPS)
    our_step, (seconds, weights) = _our_adam_step(problem), peers.optax_lbfgs(problem, weights, LBFGS_STEPS)
    found["optax"] = _entry(adam_seconds + seconds, problem.good(weights), STARTS)
    # Under vmap all starts take every step, so the peer gets whichever budget and linear solver suit it best.
    tried = []
    for steps in (25, 35, 50, 100):
        for solver in ("qr", "cholesky"):
            seconds, weights = peers.optimistix_lm(problem, start, steps, solver)
            tried.append(_entry(seconds, problem.good(weights), STARTS) | {"steps": steps, "solver": solver})
    found["optimistix"] = min(tried, key=lambda entry: entry["per_good_start"])
    seconds, weights = peers.torch_loop(problem, problem.starts(LOOP_STARTS), ADAM_STEPS, LBFGS_STEPS)
    found["torch loop"] = _entry(seconds, problem.good(weights), LOOP_STARTS)
    for entry in found.values():
        entry["times_upde"] = entry["per_good_start"] / found["upde"]["per_good_start"]
    their_step = adam_seconds / ADAM_STEPS / STARTS
    return found | {"adam step": {"upde": our_step, "optax": their_step, "times_upde": their_step / our_step}}


def scaling() -> dict[str, Any]:
    """CPU time for ten times as much, as a multiple."""
    small, fine = Problem.named("fig2"), Problem.named("fig2", 1280)

    def repeated(copies: int) -> Problem:
        return Problem(small.truth, np.concatenate([np.roll(small.u, i, axis=1) for i in range(copies)]), False)

    pairs = {
        "starts, 200 to 2000": ((small, 200), (small, 2000)),
        "profiles, 100 to 1000": ((repeated(25), 200), (repeated(250), 200)),
        "grid points, 128 to 1280": ((small, 200), (fine, 200)),
    }
    seconds = {name: [upde.fit(p.objective(), starts=n).cpu_seconds for p, n in pair] for name, pair in pairs.items()}
    return {name: {"before": a, "after": b, "ratio": b / a} for name, (a, b) in seconds.items()}


def newton_cost() -> dict[str, Any]:
    """A batch of solves from the same guesses, which take the same number of steps on every grid."""
    found = {}
    for points in (256, 1024, 4096, 16384):
        model = upde.AggregationDiffusion(upde.Torus(points), W=upde.Kernel("cosine"), kappa=12)
        guesses, began = (2 * (2 * model.grid.x).cos()).exp().expand(32, -1), time.process_time()
        upde.steady_state(model, guesses)
        seconds = time.process_time() - began
        found[f"{points} points"] = {"cpu_seconds": seconds, "per_n_log_n": seconds / (points * np.log2(points))}
    return found


def _on_one_core(part: str) -> dict[str, Any]:
    if hasattr(os, "sched_setaffinity"):  # XLA sizes its thread pool by this.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    measures = {"scaling": scaling, "newton": newton_cost}
    return measures[part]() if part in measures else against_peers(Problem.named(part))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("commands", "fig2", "fig5", "scaling", "newton")
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, default=Path("outputs/bench.json"))
    options, results = parser.parse_args(), {}
    for part in options.parts:
        with loky.ProcessPoolExecutor(1, env=ONE_THREAD) as pool:
            results[part] = commands() if part == "commands" else pool.submit(_on_one_core, part).result()
        for name, entry in results[part].items():
            cells = (
                f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}" for key, value in entry.items()
            )
            print(f"{part}, {name}: {', '.join(cells)}")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
