"""A run's CSV files."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from upde.analysis.branches import Diagram
from upde.analysis.evolution import Trajectory
from upde.analysis.states import States
from upde.assessment.answers import Contrast
from upde.assessment.estimates import Estimate, Pair, PairCorrelation
from upde.assessment.movement import Movement
from upde.assessment.outlook.forecasts import Forecast
from upde.assessment.result import Fit
from upde.assessment.trust.predictions import Prediction, predictions
from upde.data import Profile
from upde.grid import Grid
from upde.inference.profiling.profile import ProfileLikelihood
from upde.models import Model
from upde.progress import phase
from upde.runs.files import write_table

_TAKEN = (
    *("ensemble", "states", "branches", "evolution", "profiles", "forecast", "runs", "contrasts", "outliers"),
    "profile_likelihood",
)
"""A function of such a name would overwrite another table."""


def _positions(x: np.ndarray) -> dict[str, Any]:
    return dict(zip("xy", x.reshape(len(x), -1).T, strict=False))


def _nodes(grid: Grid) -> np.ndarray:
    return grid.nodes.reshape(grid.size, -1).cpu().numpy()


def _stacked(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Tables with the same columns, below each other."""
    return {
        name: None if first is None else np.concatenate([table[name] for table in tables])
        for name, first in tables[0].items()
    }


def _function_columns(name: str, estimate: Estimate) -> dict[str, Any]:
    effective = {"effective": estimate.effective} if estimate.axis == "offset" else {}
    band = {"lower": estimate.lower, "upper": estimate.upper}
    return _positions(estimate.x) | {name: estimate.values} | effective | band


def _contrast_columns(contrasts: Sequence[Contrast]) -> dict[str, Any]:
    columns = {
        key: [getattr(contrast, key) for contrast in contrasts] for key in ("name", "condition", "reference", "ratio")
    }
    lower, upper = zip(*(contrast.interval for contrast in contrasts), strict=True)
    return columns | {"lower": lower, "upper": upper, "changed": [contrast.changed for contrast in contrasts]}


def write_forecasts(folder: Path, forecasts: Sequence[Forecast]) -> None:
    """forecast.csv, a long table."""
    tables = []
    for forecast in forecasts:
        labels = {"series": [forecast.series] * forecast.u.size, "condition": [forecast.condition] * forecast.u.size}
        places = {"t": forecast.t.repeat(len(forecast.x))} | _positions(np.concatenate([forecast.x] * len(forecast.t)))
        values = {"u": forecast.u, "lower": forecast.lower, "upper": forecast.upper}
        tables.append(
            labels | places | {name: None if array is None else array.ravel() for name, array in values.items()}
        )
    write_table(folder / "forecast.csv", _stacked(tables))


def write_fit_tables(folder: Path, fit: Fit, truth: Model | None) -> None:
    """A file for each function, and one each for the members, the contrasts and the data beside the fit."""
    for name, estimate in fit.functions.items():
        stem = f"term_{name}" if name.casefold() in _TAKEN else name
        write_table(folder / f"{stem}.csv", _function_columns(name, estimate))
        copies = estimate.per_condition.items()
        if tables := [{"condition": [key] * len(copy.x)} | _function_columns(name, copy) for key, copy in copies]:
            write_table(folder / f"{stem}_per_condition.csv", _stacked(tables))
    record = fit.ensemble
    true = {} if truth is None else fit.true_functions(truth)
    starts: dict[str, Any] = {
        "start": np.arange(len(record)),
        "status": record.status,
        "loss": record.loss,
        "steps": record.steps,
    }
    for name in fit.functions:
        known = name in true and name in record.curves
        starts[f"error_{name}"] = (
            np.where(np.isnan(record.loss), np.nan, fit.error_of(name, record.curves[name], true[name]))
            if known
            else None
        )
    write_table(folder / "ensemble.csv", starts | {n: record.scalars[n] for n, v in fit.scalars.items() if v.learned})
    if fit.contrasts:
        write_table(folder / "contrasts.csv", _contrast_columns(fit.contrasts))
    if not fit.data.of_individuals:
        _write_profiles(folder, fit)
    if fit.pairs:
        _write_pairs(folder, fit.pairs, fit.correlation)
    if fit.movement:
        _write_lag_curves(folder, fit.movement)
    if fit.profile_likelihoods:
        write_table(folder / "profile_likelihood.csv", _stacked(list(map(_profile_columns, fit.profile_likelihoods))))


def _profile_columns(profile: ProfileLikelihood) -> dict[str, Any]:
    name = f"{profile.name} under {profile.condition}" if profile.condition else profile.name
    return {"name": [name] * len(profile.values), "value": profile.values, "log_likelihood": profile.log_likelihood}


def _pair_columns(pair: Pair, **attributes: str) -> dict[str, Any]:
    """Those of its types, if any, and then a column of each name, which holds that one of the `attributes`."""
    types = {key: [label] * len(pair.r) for key, label in zip(("type", "other"), pair.types, strict=False)}
    return types | {name: getattr(pair, attribute) + 0.0 for name, attribute in attributes.items()}  # Never −0.


def _write_pairs(folder: Path, pairs: Sequence[Pair], correlation: PairCorrelation | None) -> None:
    potential = {name: name for name in ("r", "U", "lower", "upper", "force")}
    force = {"r": "r", "force": "force", "lower": "force_lower", "upper": "force_upper"}
    write_table(folder / "pair.csv", _stacked([_pair_columns(pair, **potential) for pair in pairs]))
    write_table(folder / "force.csv", _stacked([_pair_columns(pair, **force) for pair in pairs]))
    copies = [item for pair in pairs for item in pair.per_condition.items()]
    if tables := [{"condition": [key] * len(copy.r)} | _pair_columns(copy, **potential) for key, copy in copies]:
        write_table(folder / "pair_per_condition.csv", _stacked(tables))
    write_table(folder / "pair_correlation.csv", vars(correlation))


def _write_lag_curves(folder: Path, movements: Sequence[Movement]) -> None:
    for name in ("squared_displacement", "velocity_correlation"):
        tables = []
        for found in movements:
            curve = getattr(found, name)
            labels = {key: [getattr(found, key)] * len(curve.times) for key in ("type", "condition")}
            tables.append(
                labels | {"t": curve.times} | {key: vars(curve)[key] for key in ("observed", "error", "expected")}
            )
        write_table(folder / f"{name}.csv", _stacked(tables))


def _write_profiles(folder: Path, fit: Fit) -> None:
    found = predictions(fit)
    write_table(
        folder / "profiles.csv",
        {"profile": [prediction.name for prediction in found for _ in range(len(prediction.x))]}
        | ({"t": np.concatenate([profile.frame_times for profile in fit.data.profiles])} if fit.readings else {})
        | _positions(np.concatenate([prediction.x for prediction in found]))
        | {key: np.concatenate([getattr(prediction, key) for prediction in found]) for key in ("observed", "expected")},
    )
    if any(profile.outliers for profile in fit.data.profiles):
        write_table(folder / "outliers.csv", _outlier_columns(fit.data.profiles, found))


def _outlier_columns(profiles: Sequence[Profile], found: Sequence[Prediction]) -> dict[str, Any]:
    points = [
        (profile, prediction, place)
        for profile, prediction in zip(profiles, found, strict=True)
        for place in profile.outliers
    ]
    return (
        {"profile": [profile.name for profile, _, _ in points]}
        | {"row": [None if profile.rows is None else int(profile.rows[place]) for profile, _, place in points]}
        | _positions(np.stack([prediction.x[place] for _, prediction, place in points]))
        | {
            key: [getattr(prediction, key)[place] for _, prediction, place in points]
            for key in ("observed", "expected")
        }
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


@phase("Writing evolution.csv")
def write_evolution(folder: Path, trajectory: Trajectory, species: tuple[str, ...]) -> None:
    """evolution.csv, a long table which `upde.read` takes as a time series."""
    grid = trajectory.grid
    times = trajectory.t.cpu().numpy()
    u = trajectory.u.detach().cpu().numpy().reshape(len(times), -1, math.prod(grid.shape))
    values = {name: u[:, i].ravel() for i, name in enumerate(species)}
    write_table(
        folder / "evolution.csv",
        {"t": times.repeat(grid.size)} | _positions(np.tile(_nodes(grid), (len(times), 1))) | values,
    )


def write_observed(folder: Path, trajectory: Trajectory) -> None:
    """observed.csv: what the equation's `observe` measures. Beside a field, a single value is repeated in each row."""
    grid, times = trajectory.grid, trajectory.t.cpu().numpy()
    values = {name: found.detach().cpu().numpy().reshape(len(times), -1) for name, found in trajectory.observed.items()}
    points = max(array.shape[1] for array in values.values())
    positions = _positions(np.tile(_nodes(grid), (len(times), 1))) if points > 1 else {}
    columns = {name: np.broadcast_to(array, (len(times), points)).ravel() for name, array in values.items()}
    write_table(folder / "observed.csv", {"t": times.repeat(points)} | positions | columns)
