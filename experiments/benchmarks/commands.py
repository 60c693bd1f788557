"""Whole commands, from the shell to the report: against the first release, and on ten times the data."""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from experiments.benchmarks import beyond, reference
from experiments.benchmarks.problems import Problem

ROOT, FIRST_RELEASE = Path(__file__).parents[2], "21c74f5"
Table = Mapping[str, np.ndarray]

ROUNDS = 3
"""A machine's speed drifts, so both releases take turns, and the median of the rounds counts."""


def timed(words: Sequence[str], folder: Path, source: Path = ROOT) -> dict[str, float]:
    """Run upde.train from the `source` tree, into `folder`/run.

    The CPU time is that of all its processes, and the memory is the largest one's.
    """
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}  # As installed.
    line, began = [sys.executable, "-m", "upde.train", *words, "out=run"], time.perf_counter()
    process = subprocess.Popen(line, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"upde.train {' '.join(words)} failed.")
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "fit_cpu_seconds": json.loads((folder / "run" / "summary.json").read_bytes())["fit_cpu_seconds"],
        "gigabytes": usage.ru_maxrss / 1e6,
    }


def command(words: Sequence[str], table: Table | None = None, source: Path = ROOT) -> dict[str, float]:
    """`timed` in a temporary folder, on this table if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        if table is not None:
            with Path(folder, "data.csv").open("w", newline="") as file:
                csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
            words = [*words, "data.path=data.csv"]
        return timed(words, Path(folder), source)


def noisy_profiles(copies: int = 1, points: int = 100, *, named: int = 0) -> Table:
    """Figure 2's four states at σ = 0.025, as a long table. The copies may fall into so many `named` conditions."""
    problem = Problem.named("fig2", points)
    u = beyond.noisy(np.tile(problem.u, (copies, 1)), 0.025, 0)
    profile, place = np.indices(u.shape).reshape(2, -1)
    table = {"profile": profile, "x": problem.truth.grid.x.numpy()[place], "u": u.ravel()}
    return table | ({"dose": profile * named // len(u)} if named else {})


def series(count: int = 10) -> Table:
    """So many snapshots of one course, at σ = 0.01."""
    times = np.linspace(0, beyond.TIMES[-1], count)
    u = reference.evolve_on_circle(beyond.KERNEL, np.zeros_like, reference.first_snapshot, times)[:, ::2]
    return beyond.long_table(times, beyond.X, beyond.noisy(u, 0.01, 0))


def against_first_release(own_keys: Sequence[str] = ()) -> dict[str, dict[str, float]]:
    """Wall times with the defaults, so on all cores. That needs the clone's history."""
    cases: dict[str, tuple[Sequence[str], Table | None]] = {
        "fig2_kernel": (["+experiment=fig2_kernel"], None),
        "four noisy profiles": ([], noisy_profiles()),
        "ten snapshots": ([], series()),
    }
    cases |= {"your own": (own_keys, None)} if own_keys else {}
    found = {}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        sources = Path(old), ROOT
        for source in sources:
            command(*cases["fig2_kernel"], source)  # That compiles it.
        for name, case in cases.items():
            rounds = [[command(*case, source) for source in sources] for _ in range(ROUNDS)]
            found[name] = _compared(rounds)
    return found


def _compared(rounds: Sequence[Sequence[Mapping[str, float]]]) -> dict[str, float]:
    """From each round's run of the first release and of this one."""
    wall, cpu = (np.array([[run[key] for run in pair] for pair in rounds]) for key in ("seconds", "cpu_seconds"))
    ratios = wall[:, 0] / wall[:, 1]
    return {
        "first_release": float(np.median(wall[:, 0])),
        "now": float(np.median(wall[:, 1])),
        "times_as_fast": float(np.median(ratios)),
        "least": float(ratios.min()),
        "most": float(ratios.max()),
        "share_of_the_cpu": float(np.median(cpu[:, 1] / cpu[:, 0])),
    }


def on_ten_times_the_data() -> dict[str, dict[str, float]]:
    """The larger command on one core, and its CPU times over the smaller one's: in all, and of the fit alone."""
    apart = ["data.condition=dose", "kappa=per_condition"]
    pairs = {
        "noisy profiles, 4 to 40": ([], noisy_profiles(), noisy_profiles(10)),
        "conditions, 2 to 20": (apart, noisy_profiles(named=2), noisy_profiles(10, named=20)),
        "snapshots, 5 to 50": ([], series(5), series(50)),
        "points, 100 to 1,000": ([], noisy_profiles(), noisy_profiles(points=1000)),
    }
    found = {}
    for name, (words, *tables) in pairs.items():
        small, large = (command([*words, "workers=1"], table) for table in tables)
        ratios = {f"ratio_of_{key}": large[key] / small[key] for key in ("cpu_seconds", "fit_cpu_seconds")}
        found[name] = large | ratios
    return found
