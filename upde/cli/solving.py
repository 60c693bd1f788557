"""`python -m upde.solve`: the steady states, branches and evolution of a model, and a fit's forecasts."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from upde import plot
from upde.analysis.branches import branches, require_branches
from upde.analysis.evolution import evolve, stated_first_state
from upde.analysis.resolution import require_searchable
from upde.analysis.search import steady_states
from upde.analysis.solver import known_scalar
from upde.assessment.outlook.forecasts import Forecast, forecast, forecast_lines
from upde.assessment.outlook.initial_density import InitialDensity
from upde.assessment.result import Fit
from upde.assessment.text.statements import whose_model
from upde.assessment.trust.comparison import compare
from upde.cli.arguments import Arguments
from upde.cli.requeuing import job_marks, was_requeued
from upde.cli.schema import SolveConfig
from upde.cli.settings import command_line, plain, run_folder, typed
from upde.cli.solved_models import fitted_model, known_model, loaded_fit, overridden
from upde.data.limits import MAX_ROWS
from upde.errors import AccuracyWarning, InputError, as_typed, require_count, require_positive, require_seed
from upde.models import Model
from upde.numerics.isolation import isolated
from upde.runs.figures import require_figure_format, write_figure
from upde.runs.folder import claim, locked, require_free
from upde.runs.summary import states_summary, write_summary
from upde.runs.tables import write_branches, write_evolution, write_forecasts, write_observed, write_states
from upde.terms import Function

MAX_TIME = 1e18
"""In any unit. The universe is younger, in seconds."""


@isolated()
@torch.no_grad()
def solve(composed: DictConfig, arguments: Arguments) -> None:
    """Raises `InputError` before it touches the disk."""
    settings = plain(composed)
    config = typed(SolveConfig, settings)
    folder = run_folder(config.out, "solve", arguments)
    if not (requeued := was_requeued(folder, arguments)):
        require_free(folder)
    require_seed("seed", config.seed)
    require_figure_format(config.report.figures)
    fit = None if config.run is None else loaded_fit(config, arguments.keys)
    model = known_model(config, arguments.keys) if fit is None else fitted_model(config, arguments.keys, fit)
    if config.branches.max is not None:
        require_branches(model, config.branches.max, config.branches.parameter)
    unlisted = _why_no_states(model)
    if unlisted and (config.branches.max is not None or (config.evolve.time is None and config.forecast.until is None)):
        raise InputError(f"{unlisted} To follow a density in time, set evolve.time.")
    initial = None if config.evolve.time is None else _initial_state(config, model)
    forecasts = [] if fit is None or config.forecast.until is None else _forecasts(config, arguments.keys, fit)
    stored = {"command": command_line("solve", arguments, settings), **job_marks(arguments), "settings": asdict(config)}
    with locked(folder) if requeued else claim(folder, stored):
        if fit is not None and forecasts:
            write_forecasts(folder, forecasts)
            write_figure(folder / "forecast", plot.time_course(fit, forecasts), config.report.figures)
            print(*forecast_lines(fit, forecasts), "", sep="\n")
        print(f"Model: {_described(model)}, on {model.grid}.", _whose(config, arguments.keys, fit))
        matched = fit if fit and _data_apply(config, arguments.keys, fit, model) else None
        only_forecast = forecasts and model.scales is not None  # A population settles beyond what its series saw.
        only_evolution = initial is not None and model.posing is not None
        summary = {} if unlisted or only_forecast or only_evolution else _states(folder, config, model, matched)
        if unlisted and not (forecasts or only_evolution):
            print(f"No steady states are listed. {unlisted}")
        if config.branches.max is not None:
            summary |= _branches(folder, config, model, config.branches.max)
        if initial is not None:
            _evolution(folder, config, model, initial)
        write_summary(folder, summary | ({"kappa": known_scalar(model, "kappa")} if "kappa" in model.terms else {}))
    print(f"\nTables and pictures: {folder}")


def _why_no_states(model: Model) -> str:
    try:
        model.require_steady_states()
        require_searchable(model.grid)
    except InputError as error:
        return str(error)
    return ""


def _described(model: Model) -> str:
    def value(name: str) -> str:
        term = model.terms[name]
        return repr(term.source) if isinstance(term, Function) else f"{known_scalar(model, name):.6g}"

    return ", ".join(f"{name} = {value(name)}" for name in model.terms) or "as written"


def _whose(config: SolveConfig, keys: tuple[str, ...], fit: Fit | None) -> str:
    if fit is None or not (sentence := whose_model(fit, given=list(overridden(config, keys)))):
        return ""
    return f"{sentence} Choose one with condition=…." if config.condition is None else f"This is {config.condition}."


def _data_apply(config: SolveConfig, keys: tuple[str, ...], fit: Fit, model: Model) -> bool:
    """Only profiles do, and not with another κ or D, or on other points."""
    return (
        fit.fitted is not None
        and model.grid.shape == fit.grid.shape
        and config.grid.extent is None
        and config.device == "cpu"
        and not overridden(config, keys)
    )


def _forecasts(config: SolveConfig, keys: tuple[str, ...], fit: Fit) -> list[Forecast]:
    if changed := [key for key in keys if key in ("kappa", "D", "grid.points", "grid.extent") or "known" in key]:
        raise InputError(f"A forecast is the fit's own, so {changed[0]} cannot be set. For that, use evolve.time.")
    return forecast(fit, config.forecast.until or 0.0, initial=config.evolve.initial, condition=config.condition)


def _evolution(folder: Path, config: SolveConfig, model: Model, initial: Tensor) -> None:
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as doubts:
        trajectory = evolve(model, initial, np.linspace(0, config.evolve.time or 0, config.evolve.snapshots))
    for doubt in doubts:
        print(f"Warning: {doubt.message}")
    write_evolution(folder, trajectory, model.species_names)
    if trajectory.observed:
        write_observed(folder, trajectory)
    write_figure(folder / "evolution", plot.evolution(trajectory), config.report.figures)
    energy = "" if trajectory.free_energy is None else f", free energy {float(trajectory.free_energy[-1]):.6f}"
    height = float(trajectory.u[-1].max())
    print(f"\nAt t = {config.evolve.time:g} ({trajectory.method} method): height {height:.4g}{energy}.")


def _initial_state(config: SolveConfig, model: Model) -> Tensor:
    """A file's first profile for each species. Without one, what the equation states, or else small, smooth noise."""
    require_positive("evolve.time", config.evolve.time)
    require_count("evolve.snapshots", config.evolve.snapshots, 2, 1000)
    grid, snapshots = model.grid, config.evolve.snapshots
    if snapshots * grid.size >= MAX_ROWS:
        raise InputError(
            f"evolve.snapshots={snapshots} on {' × '.join(map(str, grid.shape))} points gives evolution.csv "
            f"{snapshots * grid.size:,} rows, and the limit is {MAX_ROWS:,}. Lower that or grid.points."
        )
    if (time := config.evolve.time or 0) > MAX_TIME:
        raise InputError(f"evolve.time is {as_typed(time)}, and the limit is {as_typed(MAX_TIME)}.")
    if config.evolve.initial is not None:
        return model.as_states(InitialDensity.read(config.evolve.initial, model).amounts.squeeze(0), "evolve.initial")
    noise = grid.tensor(np.random.default_rng(config.seed).standard_normal(model.state_shape))
    smooth = grid.from_modes(grid.to_modes(noise) * (grid.laplacian_symbol * (max(grid.lengths) / 30) ** 2).exp())
    nearly_uniform = (0.2 * smooth / smooth.std()).exp() * (1 if model.unit_mass else 0.5 * model.amount)
    return stated_first_state(model, nearly_uniform * model.species_units)


def _states(folder: Path, config: SolveConfig, model: Model, fit: Fit | None) -> dict[str, Any]:
    comparison = None if fit is None else compare(fit, seed=config.seed, condition=config.condition)
    states = steady_states(model, seed=config.seed) if comparison is None else comparison.states
    print(comparison or states, *(f"Warning: {warning}" for warning in states.warnings), sep="\n")
    print(f"Solved on {states.grid.size} points. No search can prove that its list is complete.")
    write_states(folder, states, model.species)
    figure = plot.states(states, xlabel="x" if fit is None else fit.data.axis_names[0])
    write_figure(folder / "states", figure, config.report.figures)
    summary: dict[str, Any] = {"states": states_summary(states), "warnings": states.warnings}
    if comparison is not None:
        summary |= {"missing": comparison.missing, "unobserved": [index + 1 for index in comparison.unobserved]}
    return summary


def _branches(folder: Path, config: SolveConfig, model: Model, maximum: float) -> dict[str, Any]:
    diagram = branches(model, maximum, parameter=config.branches.parameter, seed=config.seed)
    print(f"\n{diagram}", *(f"Warning: {warning}" for warning in diagram.warnings), sep="\n")
    write_branches(folder, diagram)
    write_figure(folder / "branches", plot.branches(diagram), config.report.figures)
    return {"special_points": [asdict(point) for point in diagram.special_points], "branch_warnings": diagram.warnings}
