"""The command line and the workers of the benchmarks that repeat fits over noise draws."""

import argparse
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median
from typing import Any

import loky


@dataclass(frozen=True)
class Sampling:
    """The `titles` of the rows to run, the `seeds` of their draws, and where the results go."""

    titles: list[str]
    seeds: range
    workers: int
    out: Path

    @classmethod
    def from_arguments(cls, description: str | None, rows: Iterable[str], *, draws: int, out: str) -> "Sampling":
        """`draws` and `out` are the defaults."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--draws", type=int, default=draws)
        parser.add_argument("--first-seed", type=int, default=0)
        parser.add_argument("--rows", nargs="*", default=[""], help="run only the rows whose names hold one of these")
        parser.add_argument("--workers", type=int, default=loky.cpu_count())
        parser.add_argument("--out", type=Path, default=Path(out))
        options = parser.parse_args()
        titles = [title for title in rows if any(wanted in title for wanted in options.rows)]
        return cls(titles, range(options.first_seed, options.first_seed + options.draws), options.workers, options.out)

    def pool(self) -> loky.ProcessPoolExecutor:
        """Workers of one thread each."""
        return loky.ProcessPoolExecutor(self.workers, env={"OMP_NUM_THREADS": "1"})

    def write(self, results: Mapping[str, Any]) -> None:
        """Store the results as JSON."""
        self.out.parent.mkdir(parents=True, exist_ok=True)
        self.out.write_text(json.dumps(results, indent=1))


def print_row(title: str, figures: Mapping[str, float]) -> None:
    """One row's figures on one line."""
    print(title, *(f"{key} {value:.3g}" for key, value in figures.items() if key != "draws"), sep=", ", flush=True)


def summarise(draws: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """Each figure's mean, or its median if its name says so, and under `draws` all its values."""
    columns = {key: [float(draw[key]) for draw in draws] for key in draws[0]}
    return {key: (median if "median" in key else fmean)(column) for key, column in columns.items()} | {"draws": columns}
