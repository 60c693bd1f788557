"""The cost of a million rows of tracks, and of a tenth of them: `python -m experiments.benchmarks.million`."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.benchmarks.commands import timed
from experiments.benchmarks.individuals import DISH, JUDGED
from experiments.benchmarks.sampling import print_row
from experiments.benchmarks.swarms import as_table

WIDE = replace(DISH, count=1000, side=DISH.side * (1000 / DISH.count) ** 0.5)
"""As crowded as the dish."""

HEADER = "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME"


def save_as_trackmate(path: Path, movie: np.ndarray) -> None:
    table = as_table(movie)
    spots, t = np.arange(len(table["t"])), table["t"]
    rows = np.column_stack([spots, spots, table["track"], table["x"], table["y"], t, t])
    np.savetxt(path, rows, fmt="ID%d,%d,%d,1.0,%.4f,%.4f,0.0,%.1f,%d", header=HEADER, comments="")


def measure(movie: np.ndarray, folder: Path) -> dict[str, float]:
    """The whole command on one core, from the file to the report."""
    save_as_trackmate(folder / "spots.csv", movie)
    cost = timed(["data.path=spots.csv", "grid.boundary=walls", "workers=1"], folder)
    pair, true = np.genfromtxt(folder / "run" / "pair.csv", delimiter=",", names=True), WIDE.pair(JUDGED)
    error = np.linalg.norm(np.interp(JUDGED, pair["r"], pair["U"]) - true) / np.linalg.norm(true)
    return cost | {"error": float(error)}


def main() -> None:
    movie, found = WIDE.movie(0), []
    for frames in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            found.append(measure(movie[:frames], Path(folder)))
        print_row(f"{frames * WIDE.count:,} rows", found[-1])
    print(f"Ten times the rows take {found[1]['cpu_seconds'] / found[0]['cpu_seconds']:.1f} times the CPU.")


if __name__ == "__main__":
    main()
