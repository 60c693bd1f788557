"""Find out how an equation uses its terms, by evaluating it. A user's subclass need not declare any of this."""

import copy
from collections import defaultdict

import torch
from torch import Tensor

from upde.errors import InputError
from upde.models.base import Model, Tables

ROUNDING = 1e-7
"""A change of the right-hand side below this share of another is rounding error, even after four derivatives."""

_HOW_TO_DECLARE = (
    "upde learns only the terms that are passed to super().__init__, and read from `tables`. Declare a number as in "
    "D=upde.Scalar(0.1, learn=True), and a network as in f=upde.Response(module, limits=…) or upde.Field(module). "
    "To keep it as it is, call requires_grad_(False) on it."
)


def require_declared_weights(model: Model) -> None:
    """Refuse a model with trainable attributes that a fit would leave as they are, because no term holds them."""
    declared = {id(weight) for term in model.terms.values() for weight in term.parameters()}
    for name, weight in model.named_parameters():
        if weight.requires_grad and id(weight) not in declared:
            raise InputError(f"{type(model).__name__}.{name} would not be trained. {_HOW_TO_DECLARE}")


def require_no_captured_weights(model: Model) -> None:
    """Refuse trainable tensors that the model does not hold, but that a known term or the equation uses."""
    with torch.enable_grad():
        tables = model.tabulate()
        for name, table in tables.items():
            if table.requires_grad and not model.terms[name].learned:
                raise InputError(
                    f"The term {name} is a plain function, so the weights that it uses would not be trained. "
                    "Pass an nn.Module to learn them, or call requires_grad_(False) on them."
                )
        require_no_hidden_weights(model, tables)


def require_no_hidden_weights(model: Model, tables: Tables) -> None:
    """Refuse an equation that uses trainable tensors apart from its tables, as no gradient would reach them."""
    u = model.typical_state()[None]
    detached = {name: table.detach() for name, table in tables.items()}
    for method in ("rhs", *filter(model.has, ["fixed_point"])):
        if getattr(getattr(model, method)(u, detached), "requires_grad", False):
            raise InputError(
                f"{type(model).__name__}.{method} uses weights that would not be trained. {_HOW_TO_DECLARE}"
            )


@torch.no_grad()
def arguments_of_responses(model: Model, states: Tensor, tables: Tables) -> dict[str, Tensor]:
    """The values (states, n) to which `rhs` applies each `Response`, at the states (1, states, *state_shape)."""
    arguments: defaultdict[str, list[Tensor]] = defaultdict(list)

    def respond(name: str, u: Tensor, given: Tables) -> Tensor:
        arguments[name].append(u[0].flatten(1) if u.ndim > model.grid.dims else u.flatten().expand(states.shape[1], -1))
        return model.respond(name, u, given)

    recording = copy.copy(model)
    recording.respond = respond  # type: ignore[method-assign,assignment]
    recording.rhs(states, tables)
    return {name: torch.cat(values, dim=1) for name, values in arguments.items()}


@torch.no_grad()
def ignores_level(model: Model, name: str, states: Tensor, tables: Tables) -> bool:
    """Whether adding a constant to the function `name` leaves `rhs` as it is at these states, while a slope does not.

    That is so where only the function's derivative enters, as for the chemical potential of Cahn–Hilliard.
    """
    table = tables[name]
    size = float(table.abs().max()) or 1
    slope = torch.linspace(0, size, table.shape[-1], dtype=table.dtype, device=table.device)
    rate = model.rhs(states, tables)
    by_level, by_slope = (model.rhs(states, {**tables, name: table + change}) - rate for change in (size, slope))
    return bool(by_level.norm() < ROUNDING * by_slope.norm())
