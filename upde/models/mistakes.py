"""Tell a mistake in a user's own equation from a fault of upde's."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from upde.errors import ConvergenceError, InputError, WorkerError
from upde.models.base import Model
from upde.terms import Scalar, Term
from upde.terms.tables import Tables

P = ParamSpec("P")
R = TypeVar("R")

_RAW = (LookupError, RuntimeError, TypeError, AttributeError, ValueError)

TRIAL_BATCH = (5, 7)
"""The batch dimensions of a trial. They differ from each other and from any likely number of species."""

_BATCHED_TABLES = (
    "In a fit, the tables have batch dimensions too. Multiply a whole state by self.field(scalar), and a single "
    "species by self.grid.field(scalar)."
)


def naming_mistakes(function: Callable[P, R]) -> Callable[P, R]:
    """If the function fails, the model among its arguments is tried by itself. What it does wrong is an `InputError`.

    The trial comes afterwards, so it refuses nothing that would work.
    """

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        try:
            return function(*arguments, **options)
        except (ConvergenceError, InputError, WorkerError):
            raise
        except _RAW as error:
            for model in filter(None, map(_model_of, (*arguments, *options.values()))):
                if mistake := _mistake(model):
                    raise InputError(f"{type(model).__name__}{mistake}") from error
            if isinstance(error, torch.linalg.LinAlgError):
                raise ConvergenceError("The numbers overflowed. Check the size of the terms.") from error
            raise

    return wrapper


def _model_of(argument: object) -> Model | None:
    """A model itself, an objective's, or that of a method's objective. An objective may still be half built."""
    holder = getattr(argument, "objective", argument)
    model = holder if isinstance(holder, Model) else getattr(holder, "__dict__", {}).get("model")
    return model if isinstance(model, Model) else None


@torch.enable_grad()
def _mistake(model: Model) -> str:
    terms = ", ".join(model.terms) or "none"
    if missing := [name for pair in model.amplitudes.items() for name in pair if name not in model.terms]:
        return f".amplitudes names {missing[0]!r}, which is none of its terms: {terms}."
    tables = {}
    for name, term in model.terms.items():
        try:
            tables[name] = term.tabulate(model.grid)
        except _RAW as error:
            return f"'s term {name} must map float64 coordinates (n, dims) to n values, but says: {_first_line(error)}"
    u = model.grid.tensor(model.amount).repeat(*TRIAL_BATCH, *model.state_shape).requires_grad_()
    if mistake := _mistake_of_methods(model, u, tables):
        return mistake
    batched = {
        name: table.expand(*TRIAL_BATCH, *table.shape) if _is_batched(model.terms[name]) else table
        for name, table in tables.items()
    }
    mistake = _mistake_of_methods(model, u, batched)
    return mistake and f"{mistake} {_BATCHED_TABLES}"


def _is_batched(term: Term) -> bool:
    return term.learned or isinstance(term, Scalar)


def _mistake_of_methods(model: Model, u: Tensor, tables: Tables) -> str:
    terms = ", ".join(model.terms) or "none"
    for method in ("rhs", *filter(model.has, ("fixed_point", "potential"))):
        try:
            result = getattr(model, method)(u, tables)
        except KeyError as error:
            return f".{method} asks for {error}, which is none of its terms: {terms}."
        except _RAW as error:
            return (
                f".{method} must take a batch of float64 states, here of the shape {tuple(u.shape)}, leave it "
                f"unchanged, and be differentiable by torch. It says: {_first_line(error)}"
            )
        if not isinstance(result, Tensor) or (result.shape != u.shape and method != "potential"):
            found = f"the shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            return f".{method} must return a tensor of the states' shape, {tuple(u.shape)}, not {found}."
    return ""


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
