"""A run's CSV files and its summary."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from upde.analysis.branches import Diagram
from upde.analysis.evolution import Trajectory
from upde.analysis.states import States
from upde.assessment.predictions import predictions
from upde.assessment.result import Fit, relative_error
from upde.grid import Grid
from upde.models import Model
from upde.runs.files import write_json, write_table
from upde.runs.records import FORMAT

_KEYS = (
    *("cases", "method", "objective", "loss", "kappa", "kappa_interval", "D", "D_interval", "verdict", "fit_test"),
    *("error_W", "error_V", "fit_cpu_seconds", "states", "special_points"),
)
_TAKEN = ("ensemble", "states", "branches", "evolution", "profiles")


def write_summary(folder: Path, entries: dict[str, Any]) -> None:
    """summary.json, which is written last and so marks a finished run."""
    write_json(folder / "summary.json", {"format": FORMAT} | dict.fromkeys(_KEYS) | entries)


def fit_summary(fit: Fit, truth: Model | None) -> dict[str, Any]:
    """A fit's entries of the summary."""
    entries: dict[str, Any] = {}
    for name, number in fit.scalars.items():
        if number.learned or name != fit.model.rate or fit.data.timed:
            entries |= {name: number.value, f"{name}_interval": number.interval}
        if number.per_condition:
            conditions = number.per_condition.items()
            entries[f"{name}_per_condition"] = {c: {"value": v[0], "interval": v[1:]} for c, v in conditions}
    entries |= {f"error_{name}": error for name, error in ({} if truth is None else fit.errors(truth)).items()}
    test = None if fit.test is None else {"p_value": fit.test.p_value, "rejected": fit.test.rejected}
    return entries | {
        "method": fit.method,
        "objective": fit.objective,
        "loss": fit.loss,
        "verdict": fit.verdict,
        "fit_test": test,
        "fit_cpu_seconds": fit.cpu_seconds,
        "statements": fit.statements(),
    }


def states_summary(states: States) -> list[dict[str, Any]]:
    """Each state's entry of the summary."""
    keys = ("free_energy", "distance", "height", "unstable", "degenerate")
    return [{key: getattr(states, key)[i].item() for key in keys} for i in range(len(states))]


def _positions(x: np.ndarray) -> dict[str, Any]:
    return dict(zip("xy", x.reshape(len(x), -1).T, strict=False))


def _nodes(grid: Grid) -> np.ndarray:
    return grid.nodes.reshape(grid.size, -1).cpu().numpy()


def write_fit_tables(folder: Path, fit: Fit, truth: Model | None) -> None:
    """A file for each function, one for the members, and one for the data beside the fit."""
    for name, estimate in fit.functions.items():
        effective = {"effective": estimate.effective} if estimate.axis == "offset" else {}
        columns = _positions(estimate.x) | {name: estimate.values} | effective
        stem = f"term_{name}" if name.casefold() in _TAKEN else name
        write_table(folder / f"{stem}.csv", columns | {"lower": estimate.lower, "upper": estimate.upper})
    record, true = fit.ensemble, {} if truth is None else fit.true_functions(truth)
    starts: dict[str, Any] = {
        "start": np.arange(len(record)),
        "status": record.status,
        "loss": record.loss,
        "steps": record.steps,
    }
    for name in fit.functions:
        known = name in true and name in record.curves
        starts[f"error_{name}"] = (
            np.where(np.isnan(record.loss), np.nan, relative_error(record.curves[name], true[name])) if known else None
        )
    write_table(folder / "ensemble.csv", starts | {n: record.scalars[n] for n, v in fit.scalars.items() if v.learned})
    found = predictions(fit)
    write_table(
        folder / "profiles.csv",
        {"profile": [own.name for own in found for _ in range(len(own.x))]}
        | _positions(np.concatenate([own.x for own in found]))
        | {key: np.concatenate([getattr(own, key) for own in found]) for key in ("observed", "expected")},
    )


def write_states(folder: Path, states: States, species: tuple[str, ...]) -> None:
    """states.csv, which `upde.read` takes."""
    names = [f"state {i + 1} {name}".strip() for i in range(len(states)) for name in species or ("",)]
    rows = states.u.reshape(-1, states.grid.size).cpu().numpy()
    write_table(folder / "states.csv", _positions(_nodes(states.grid)) | dict(zip(names, rows, strict=True)))


def write_branches(folder: Path, diagram: Diagram) -> None:
    """branches.csv."""
    columns: dict[str, list] = {"branch": [i for i, branch in enumerate(diagram.branches, 1) for _ in branch.kappa]}
    for key in ("kappa", "distance", "unstable"):
        columns[key] = [value for branch in diagram.branches for value in getattr(branch, key).tolist()]
    write_table(folder / "branches.csv", columns)


def write_evolution(folder: Path, trajectory: Trajectory, species: tuple[str, ...]) -> None:
    """evolution.csv, a long table which `upde.read` takes as a time series."""
    grid, times = trajectory.grid, trajectory.t.cpu().numpy()
    u = trajectory.u.detach().cpu().numpy().reshape(len(times), -1, math.prod(grid.shape))
    values = {name: u[:, i].ravel() for i, name in enumerate(species or ("u",))}
    write_table(
        folder / "evolution.csv",
        {"t": times.repeat(grid.size)} | _positions(np.tile(_nodes(grid), (len(times), 1))) | values,
    )
