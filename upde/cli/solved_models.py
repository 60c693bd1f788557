"""The model that upde.solve works on: one that its keys describe, or a fit's."""

from typing import Any

from upde.assessment.outlook.forecasts import require_condition
from upde.assessment.result import Fit
from upde.cli.registry import build_grid, build_model
from upde.cli.schema import SolveConfig
from upde.cli.settings import ROLES_BY_KEY
from upde.errors import InputError, require_positive
from upde.models import Model
from upde.runs.store import load
from upde.terms import Function, Law
from upde.terms.family import parameters_of


def known_model(config: SolveConfig, keys: tuple[str, ...]) -> Model:
    """The model that the keys describe. Nothing in it may be left to learn."""
    if needing := [key for key in keys if key in ("condition", "forecast.until")]:
        raise InputError(f"{needing[0]} belongs to a fit, so it needs run=…. To evolve a known model, set evolve.time.")
    if isinstance(config.kappa, str):
        raise InputError(f"upde.solve needs a number for kappa, not {config.kappa!r}.")
    grid = build_grid(config, 64 if config.grid.dims == 2 else 128, config.grid.period, config.grid.dims)
    model = build_model(config, grid, keys)
    if unknown := [name for name, term in model.terms.items() if isinstance(term, Function) and term.learned]:
        term = model.terms[unknown[0]]
        missing = (
            [f"{unknown[0]}.{parameter.name}" for parameter in parameters_of(term.source)]
            if isinstance(term, Law) and term.is_family
            else []
        )
        advice = f"Give a number for {' and '.join(missing)}. " if missing else ""
        raise InputError(
            f"upde.solve needs known functions, and {unknown[0]} is a learned one. {advice}For a fit, set run=…."
        )
    return model


def loaded_fit(config: SolveConfig, keys: tuple[str, ...]) -> Fit:
    """The fit that `run` names."""
    fixed = [
        key for key in keys if key.split(".")[0] in ROLES_BY_KEY or key in ("grid.period", "grid.dims", "grid.boundary")
    ]
    if fixed:
        raise InputError(f"run=… gives the model, so {fixed[0].removesuffix('.name')} cannot be set too.")
    fit = load(str(config.run))
    if config.plugin is not None:
        return load(str(config.run), model=build_model(config, fit.grid, keys))
    if fit.equation is None:
        raise InputError(f"{config.run} is a fit of your own equation. Name it again with plugin=….")
    return fit


def overridden(config: SolveConfig, keys: tuple[str, ...]) -> dict[str, Any]:
    """The fit's scalars that the user replaces."""
    return {name: getattr(config, name) for name in ("kappa", "D") if name in keys}


def fitted_model(config: SolveConfig, keys: tuple[str, ...], fit: Fit) -> Model:
    """An evolution under the mean of different conditions would be no one's, so it needs a condition."""
    config.grid.boundary = fit.grid.boundary
    changed = overridden(config, keys)
    grid = build_grid(config, fit.grid.shape, fit.grid.lengths, fit.grid.dims).like(origin=fit.grid.origins)
    for name, value in changed.items():
        require_positive(name, 1 if name == "kappa" and value == 0 else value)
    if config.evolve.time is not None:
        require_condition(fit, config.condition, given=list(changed))
    model = fit.model if config.condition is None else fit.model_under(config.condition)
    return model.replace(grid, **changed)
