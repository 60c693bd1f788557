"""One table and one figure across the cases of a run, or the jobs of a sweep. Both come from their summaries."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from upde.assessment.text.quantities import symbol
from upde.assessment.trust.ranking import Ranking
from upde.plot.sweeps import Result, across_runs
from upde.runs.figures import write_figure
from upde.runs.files import leaves, write_table
from upde.runs.folder import exclusively, read_config

UNLISTED = ("out", "resume")
"""Keys that say where a run is, and not what it is."""

MAX_PANELS = 5
UNDRAWN = ("onset", "instability")
"""The onset means something only beside its own run's κ, and both say little that the depth does not."""


@dataclass(frozen=True)
class Run:
    """A finished case: its folder's `name` below the table, its `settings` by dotted keys, and its summary."""

    name: str
    settings: Mapping[str, Any]
    summary: Mapping[str, Any]

    @property
    def rejected(self) -> bool:
        """Whether the fit test rejects."""
        return bool((self.summary.get("fit_test") or {}).get("rejected"))

    @property
    def estimates(self) -> dict[str, Result]:
        """The numbers that have an interval, the most telling first."""
        found = {
            f"{symbol(contrast['name'])} ratio, {contrast['condition']}": Result(
                contrast["ratio"], contrast["interval"]
            )
            for contrast in self.summary.get("contrasts") or ()
        }
        for entries in (self.summary.get("interaction") or {}, self.summary):
            named = (name for name in entries if entries.get(f"{name}_interval") and entries[name] is not None)
            found |= {name: Result(entries[name], entries[f"{name}_interval"]) for name in named}
        return {name: result for name, result in found.items() if None not in (result.interval or ())}

    @property
    def results(self) -> dict[str, Any]:
        """Its cells of the table."""
        cells = {key: self.summary.get(key) for key in ("method", "objective", "loss", "log_evidence")}
        cells |= {
            "rejected": self.summary.get("fit_test") and self.rejected,
            "interaction": (self.summary.get("interaction") or {}).get("kind"),
        }
        cells |= {f"verdict_{name}": verdict for name, verdict in self.summary["verdict"].items()}
        for name, (value, interval) in self.estimates.items():
            cells |= {name: value} | dict(zip((f"{name}_lower", f"{name}_upper"), interval or (), strict=False))
        cells |= {
            key: value for key, value in self.summary.items() if key.startswith("error_") or key in ("kappa", "D")
        }
        return {key: value for key, value in cells.items() if value is not None}


def finished_runs(folder: Path, root: Path) -> Iterator[Run]:
    """The finished cases in the folder of one run of upde.train, named by their paths from `root`."""
    for case, settings in read_config(folder).get("cases", {}).items():
        if (path := folder / case / "summary.json").exists():
            keys = {key.removesuffix(".name"): value for key, value in leaves(settings) if key not in UNLISTED}
            yield Run(path.parent.relative_to(root).as_posix(), keys, json.loads(path.read_text(encoding="utf-8")))


def write_sweep(root: Path, jobs: str, figures: str | None) -> list[Run]:
    """Across the finished jobs, which it returns. Their folders below `root` match the pattern `jobs`.

    Each job calls this as it ends, wherever it runs, so a sweep that fails or is stopped has its table too.
    """
    with exclusively(root):
        folders = [path.parent for path in root.glob(f"{jobs}/summary.json")]
        folders.sort(key=lambda folder: (len(str(folder)), folder))  # So 10 comes after 9.
        runs = [run for folder in folders for run in finished_runs(folder, root)]
        write_runs(root, runs, figures)
    return runs


def ranking(runs: Sequence[Run]) -> list[str]:
    """A line for each run that has an evidence, best first, if all saw the same data."""
    keys = _differing_keys(runs)
    scored = {_label(run, keys): run for run in runs if run.summary.get("log_evidence") is not None}
    if len(scored) < 2 or set(_data_sets(runs)) != {1}:
        return []
    evidence = {label: run.summary["log_evidence"] for label, run in scored.items()}
    return Ranking.of(evidence, [label for label, run in scored.items() if run.rejected]).statements()


def write_runs(folder: Path, runs: Sequence[Run], figures: str | None) -> bytes | None:
    """Write runs.csv, and unless `figures` is None the figure in that format. Returns the figure as a PNG file."""
    keys = _differing_keys(runs)
    columns: dict[str, list] = {"run": [run.name for run in runs]}
    columns |= {key: [_cell(run.settings.get(key)) for run in runs] for key in keys}
    columns["data_set"] = _data_sets(runs)
    results = [run.results for run in runs]
    for name in dict.fromkeys(["log_evidence", *(name for of_run in results for name in of_run)]):
        columns[f"fitted_{name}" if name in keys else name] = [of_run.get(name) for of_run in results]
    write_table(folder / "runs.csv", columns)
    if figures is None:
        return None
    figure = across_runs([_label(run, keys) for run in runs], [run.rejected for run in runs], _panels(runs))
    return write_figure(folder / "runs", figure, figures)


def _differing_keys(runs: Sequence[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if any(run.settings.get(key) != runs[0].settings.get(key) for run in runs)]


def _cell(setting: Any) -> Any:
    return json.dumps(setting, ensure_ascii=False) if isinstance(setting, list) else setting


def _data_sets(runs: Sequence[Run]) -> list[int | None]:
    """Runs with the same number were fitted to the same measurements, and only their evidence compares."""
    hashes = [run.summary.get("measurements") for run in runs]
    distinct = list(dict.fromkeys(hashes))
    return [None if digest is None else 1 + distinct.index(digest) for digest in hashes]


def _label(run: Run, keys: Sequence[str]) -> str:
    """A case has a name, and a job only its number and its keys."""
    job, *rest = run.name.split("/")
    if not job.isdigit():
        return run.name
    settings = [f"{key}={run.settings[key]}" for key in keys if run.settings.get(key) is not None]
    return f"{job}: {' '.join([*(part for part in rest if part != 'run'), *settings])}"


def _panels(runs: Sequence[Run]) -> dict[str, list[Result | None]]:
    """The evidence is drawn only where all runs saw the same data. The loss serves if there is nothing else."""

    def plain(key: str, factor: float = 1, offset: float = 0) -> list[Result | None]:
        values = (run.summary.get(key) for run in runs)
        return [None if value is None else Result(factor * value - offset) for value in values]

    evidence = [evidence.value for evidence in plain("log_evidence") if evidence is not None]
    panels = {}
    if evidence and set(_data_sets(runs)) == {1}:
        panels["log evidence, less the best"] = plain("log_evidence", offset=max(evidence))
    for key in dict.fromkeys(key for run in runs for key in run.results if key.startswith("error_")):
        panels[f"error of {key.removeprefix('error_')} (%)"] = plain(key, factor=100)
    for name in dict.fromkeys(name for run in runs for name in run.estimates if name not in UNDRAWN):
        panels[symbol(name)] = [run.estimates.get(name) for run in runs]
    return dict(list(panels.items())[:MAX_PANELS]) or {"loss": plain("loss")}
