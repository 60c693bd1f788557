"""Whole commands, from the shell to the report: against the first release, and on ten times the data."""

import csv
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


def command(words: Sequence[str], table: Table | None = None, source: Path = ROOT) -> dict[str, float]:
    """Run upde.train from the `source` tree. The CPU time is all its processes', and the memory the largest one's."""
    with tempfile.TemporaryDirectory() as folder:
        if table is not None:
            with Path(folder, "data.csv").open("w", newline="") as file:
                csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
            words = [*words, "data.path=data.csv"]
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "upde.train", *words, "out=run"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(source)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"upde.train {' '.join(words)} failed.")
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "cpu_seconds": usage.ru_utime + usage.ru_stime, "gigabytes": usage.ru_maxrss / 1e6}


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
        "fig3_noise": (["+experiment=fig3_noise"], None),
        "ten snapshots": ([], series()),
    }
    cases |= {"your own": (own_keys, None)} if own_keys else {}
    found = {}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        command(*cases["fig2_kernel"], Path(old))  # That compiles its source.
        for name, case in cases.items():
            before, after = (command(*case, source)["seconds"] for source in (Path(old), ROOT))
            found[name] = {"first_release": before, "now": after, "times_as_fast": before / after}
    return found


def on_ten_times_the_data() -> dict[str, dict[str, float]]:
    """CPU times on one core, and the larger fit's memory."""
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
        before, after = small["cpu_seconds"], large["cpu_seconds"]
        found[name] = {"before": before, "after": after, "ratio": after / before, "gigabytes": large["gigabytes"]}
    return found
