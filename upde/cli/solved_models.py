"""The model that upde.solve works on: one that its keys describe, or a fit's."""

from typing import Any

import numpy as np

from upde.assessment.outlook.forecasts import require_condition
from upde.assessment.result import Fit
from upde.cli.equations import build_model, usual_boundary
from upde.cli.registry import build_grid
from upde.cli.schema import SolveConfig
from upde.cli.settings import ROLES_BY_KEY
from upde.data.extent import read_extent
from upde.errors import InputError, require_positive
from upde.expressions.specification import as_number
from upde.models import Model
from upde.runs.store import load
from upde.terms import Function, Law, Scalar
from upde.terms.family import parameters_of

_KNOWN = "equation.known."


def known_model(config: SolveConfig, keys: tuple[str, ...]) -> Model:
    """The model that the keys describe. Nothing in it may be left to learn."""
    if needing := [key for key in keys if key in ("condition", "forecast.until")]:
        raise InputError(f"{needing[0]} belongs to a fit, so it needs run=…. To evolve a known model, set evolve.time.")
    if isinstance(config.kappa, str):
        raise InputError(f"upde.solve needs a number for kappa, not {config.kappa!r}.")
    if config.grid.extent is not None and "grid.period" in keys:
        raise InputError("grid.extent gives the domain, so leave out grid.period.")
    config.grid.boundary = usual_boundary(config)
    lengths, origins = _domain(config, config.grid.period, None)
    dims = config.grid.dims or np.size(lengths)
    grid = build_grid(config, 64 if dims == 2 else 128, lengths, dims)
    model = build_model(config, grid if origins is None else grid.like(origin=origins), keys)
    declared = {} if model.posing is None else model.posing.specification.learn
    for name in declared:
        advice = f"Set equation.known.{name}" if isinstance(model.terms[name], Scalar) else "Give it a formula"
        raise InputError(f"upde.solve needs a known equation, and {name} is to be learned. {advice}, or set run=….")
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


def _domain(config: SolveConfig, lengths: Any, origins: Any) -> tuple[Any, Any]:
    """The lengths and the origins that `grid.extent` gives, or else these."""
    if config.grid.extent is None:
        return lengths, origins
    ends = read_extent(config.grid.extent)
    return tuple(np.diff(ends).ravel().tolist()), tuple(ends[:, 0].tolist())


def loaded_fit(config: SolveConfig, keys: tuple[str, ...]) -> Fit:
    """The fit that `run` names."""
    of_model = ("grid.period", "grid.dims", "grid.boundary", "grid.geometry")
    changes_text = [key for key in keys if key.startswith("equation.") and not key.startswith(_KNOWN)]
    fixed = [key for key in keys if key.split(".")[0] in ROLES_BY_KEY or key in (*of_model, *changes_text)]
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
    known = {name: value for name, value in config.equation.get("known", {}).items() if _KNOWN + name in keys}
    return {name: getattr(config, name) for name in ("kappa", "D") if name in keys} | known


def fitted_model(config: SolveConfig, keys: tuple[str, ...], fit: Fit) -> Model:
    """An evolution under the mean of different conditions would be no one's, so it needs a condition."""
    config.grid.boundary, config.grid.geometry = fit.grid.boundary, fit.grid.geometry
    changed = overridden(config, keys)
    if config.grid.extent is not None and (fit.model.posing is None or fit.model.interacts()):
        raise InputError("Only a fit of an equation in text, without a kernel, can move to another grid.extent.")
    lengths, origins = _domain(config, fit.grid.lengths, fit.grid.origins)
    grid = build_grid(config, fit.grid.shape, lengths, fit.grid.dims).like(origin=origins)
    for name, value in changed.items():
        if _KNOWN + name not in keys:
            require_positive(name, 1 if name == "kappa" and value == 0 else value)
        elif not isinstance(fit.model.terms.get(name), Scalar) or as_number(value) is None:
            raise InputError(f"{_KNOWN}{name} must give a number to one of the fit's: {', '.join(fit.scalars)}.")
    if config.evolve.time is not None:
        require_condition(fit, config.condition, given=list(changed))
    model = fit.model if config.condition is None else fit.model_under(config.condition)
    return model.replace(grid, **changed)
