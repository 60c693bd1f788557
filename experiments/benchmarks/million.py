"""The cost of a million rows of tracks, and of a tenth of them: `python -m experiments.benchmarks.million`."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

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
    keys = [f"data.path={folder}/spots.csv", "grid.boundary=walls", "workers=1", f"out={folder}/run"]
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "upde.train", *keys], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("upde.train failed.")
    pair, true = np.genfromtxt(folder / "run" / "pair.csv", delimiter=",", names=True), WIDE.pair(JUDGED)
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss / 1e6,
        "error": float(np.linalg.norm(np.interp(JUDGED, pair["r"], pair["U"]) - true) / np.linalg.norm(true)),
    }


def main() -> None:
    movie, found = WIDE.movie(0), []
    for frames in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            found.append(measure(movie[:frames], Path(folder)))
        print_row(f"{frames * WIDE.count:,} rows", found[-1])
    print(f"Ten times the rows take {found[1]['cpu_seconds'] / found[0]['cpu_seconds']:.1f} times the CPU.")


if __name__ == "__main__":
    main()
