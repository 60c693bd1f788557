"""Keep a whole `Fit` in a folder, and open it again."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from upde.assessment.result import Fit
from upde.errors import InputError
from upde.grid import Grid
from upde.models import AggregationDiffusion, Equation, Model, Population
from upde.models.mixture import Mixture
from upde.numerics.isolation import isolated
from upde.runs.files import user_path
from upde.runs.modules import restored_modules, stored_modules
from upde.runs.records import FIT_RECORD, read_record, require_format, write_record
from upde.terms import Function, Scalar, Scales, Term
from upde.terms.term import Tabulated

FIT, DATA = "fit.npz", "data.npz"
EQUATIONS = {
    "AggregationDiffusion": AggregationDiffusion,
    "Population": Population,
    "Equation": Equation,
    "Mixture": Mixture,
}
"""The equations that a folder can name, since they need no code of the user's."""


def write_fit(folder: Path, fit: Fit) -> None:
    """Each function is stored as a table beside the weights, so that no user's class is needed to open it."""
    model = fit.model
    tables = {}
    for name, term in model.terms.items():
        if isinstance(term, Function):
            grid = term.source.grid if isinstance(term.source, Tabulated) else fit.fine
            tables[name] = (grid, term.tabulate(grid).detach().cpu().numpy())
    equation = next((name for name, kind in EQUATIONS.items() if type(model) is kind), None)
    entries = None if model.posing is None else model.posing.specification.entries
    entries = model.arguments if isinstance(model, Mixture) else entries
    content = {"fit": FIT_RECORD.stored(fit), "tables": tables, "equation": equation, "modules": stored_modules(fit)}
    write_record(folder / DATA, fit.data)
    write_record(folder / FIT, {**content, "scales": model.scales, "entries": entries})


@isolated()
def load(folder: str | os.PathLike, *, model: Model | None = None) -> Fit:
    """The fit in a run folder. It needs no other file, and runs no code from the folder.

    The fit of a user's own equation opens without it, except for `.model`: for that, pass the equation as `model`.
    Likewise a user's own module is in `.modules` only if `model` has one of its architecture.
    """
    folder = user_path(folder)
    _require_finished(folder)
    stored = read_record(folder / FIT)
    try:
        fit = FIT_RECORD.restored(_with_pairs(stored["fit"]), data=read_record(folder / DATA), equation=None)
        if stored["equation"] == "Mixture" and isinstance(model, AggregationDiffusion):
            model = Mixture(fit.grid, **stored["entries"], like=model)
        equation = model
        if equation is None and stored["equation"] in EQUATIONS:
            equation = _stored_equation(stored["equation"], stored.get("entries"), fit.grid)
            model = equation if equation.posing is not None else None
        elif equation is not None and equation.posing is None and stored.get("entries") and not fit.data.type_names:
            equation = model = _posed(equation.replace(), stored["entries"])
        if scales := stored.get("scales"):
            equation, model = (given and given.in_units(Scales(*scales)) for given in (equation, model))
        return dataclasses.replace(
            fit,
            equation=None if equation is None else _with_fitted_terms(equation, fit, stored["tables"]),
            modules=restored_modules(fit, stored.get("modules"), model),
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / FIT} is damaged ({error}).") from None


def _with_pairs(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's stored fields. Format 1 may have one `pair` in the place of `pairs`."""
    lone = {"pairs": (fields["pair"],)} if fields.get("pair") else {}
    return {name: value for name, value in fields.items() if name != "pair"} | lone


def _stored_equation(name: str, entries: Mapping[str, Any] | None, grid: Grid) -> Model:
    if EQUATIONS[name] is Equation:
        return Equation(grid, entries)
    if EQUATIONS[name] is Mixture:
        return Mixture(grid, **(entries or {}))
    model = EQUATIONS[name](grid)
    return model if entries is None else _posed(model, entries)


def _posed(model: Model, entries: Mapping[str, Any]) -> Model:
    model.pose(**{name: entry for name, entry in entries.items() if entry})
    return model


def _require_finished(folder: Path) -> None:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        version = summary["format"]
        cases = summary.get("cases")
    except (OSError, ValueError, KeyError, TypeError):
        if (folder / FIT).exists():
            return
        if (folder / "config.yaml").exists():
            raise InputError(f"The run in {folder} is not finished. Go on with: out={folder} resume=true") from None
        raise InputError(f"{folder} is not a run folder.") from None
    require_format(version, folder)
    if cases:
        raise InputError(f"{folder} holds several cases. Name one of its folders: {', '.join(cases)}.")
    if not (folder / FIT).exists():
        raise InputError(f"{folder} holds no fit.")


def _with_fitted_terms(model: Model, fit: Fit, tables: dict[str, Any]) -> Model:
    functions = {name: term for name, term in model.terms.items() if isinstance(term, Function)}
    scalars = {name: number for name, number in fit.scalars.items() if name.partition(".")[0] not in tables}
    if set(functions) != set(tables) or set(model.terms) != {*tables, *scalars}:
        raise InputError(
            f"The fit has the terms {', '.join([*tables, *scalars])}, but the model has {', '.join(model.terms)}."
        )
    terms: dict[str, Term] = {name: Scalar(number.value) for name, number in scalars.items()}
    terms |= {name: functions[name].fixed(grid, torch.from_numpy(table)) for name, (grid, table) in tables.items()}
    return model.replace(fit.grid, **terms)
