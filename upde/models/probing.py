"""Find out how an equation uses its terms, by evaluating it. A user's subclass need not declare any of this."""

import copy
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.errors import InputError
from upde.models.base import Model
from upde.terms import Relation
from upde.terms.coefficient import Coefficient
from upde.terms.tables import Tables, at_time

ROUNDING = 1e-7
"""A change of the right-hand side below this share of another is rounding error, even after four derivatives."""

TRIALS = 16
"""The random states and tables at which a property is tried: more than an equation has species."""
OTHER_ARGUMENT = "argument"
"""The name of a function's argument that is no species, such as the sum of two."""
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


class Arguments(NamedTuple):
    """What a function is applied to: the `labels` of its one or two arguments, and their `values` (states, n, count).

    They are `given` if they are only positions and times, which an experiment covers from end to end.
    """

    labels: tuple[str, ...]
    values: Tensor
    given: bool = False


@torch.no_grad()
def arguments_of_responses(model: Model, states: Tensor, tables: Tables) -> dict[str, Arguments]:
    """Those of each `Response` that the model applies, at the states (1, states, *state_shape)."""
    found: defaultdict[str, list[Arguments]] = defaultdict(list)
    species = dict(
        zip(model.species_names, states[0].reshape(states.shape[1], model.components, -1).unbind(1), strict=True)
    )

    def respond(name: str, u: Tensor | tuple[Tensor, Tensor], given: Tables) -> Tensor:
        fields = torch.broadcast_tensors(*u) if isinstance(u, tuple) else (u,)
        rows = [
            f[0].flatten(1) if f.ndim > model.grid.dims else f.flatten().expand(states.shape[1], -1) for f in fields
        ]
        labels = (next((label for label, field in species.items() if field.equal(row)), OTHER_ARGUMENT) for row in rows)
        found[name].append(Arguments(tuple(labels), torch.stack(rows, dim=-1)))
        return model.respond(name, u, given)

    recording = copy.copy(model)
    recording.respond = respond  # type: ignore[method-assign,assignment]
    recording.rhs(states, tables)
    for use in model.posing.uses if model.posing else ():
        assert model.posing is not None
        values = model.posing.arguments(use, states, tables)
        found[use.function].append(Arguments(use.labels, values, given=use.names <= {"x", "y", "t"}))
    return {name: _joined(uses) for name, uses in found.items()}


def _joined(uses: list[Arguments]) -> Arguments:
    alike = all(use.labels == uses[0].labels for use in uses)
    labels = uses[0].labels if alike else (OTHER_ARGUMENT,) * len(uses[0].labels)
    return Arguments(labels, torch.cat([use.values for use in uses], dim=1), all(use.given for use in uses))


def _trials(model: Model) -> tuple[Tensor, Tables]:
    """Smooth, positive states (trials, *state_shape) with tables of their own, of any sign that they may have."""
    grid = model.grid
    generator = np.random.default_rng(0)
    waves = grid.modes(2)[1][1:]
    bumps = grid.tensor(generator.normal(size=(TRIALS, model.components, len(waves)))) @ waves / len(waves) ** 0.5
    states = model.typical_state() * bumps.exp().view(TRIALS, *model.state_shape)
    tables = {}
    for name, table in model.tabulate().items():
        term = model.terms[name]
        if isinstance(term, Coefficient):
            table = term.parameter.value(grid.tensor(generator.normal(size=TRIALS)))
        elif isinstance(term, Relation) and term.learned:
            levels = grid.tensor(generator.normal(size=(TRIALS, 1)))
            table = term.assemble(grid, levels + levels.roll(1) * term.scaled_nodes(grid).sum(-1) / 2)
        tables[name] = table
    duration = model.scales.duration if model.scales else 1.0
    return states, at_time(tables, grid.tensor(generator.uniform(0, duration, TRIALS)))


@torch.no_grad()
def keeps_states_positive(model: Model) -> bool:
    """Whether a species that is absent everywhere never falls, whatever the other species and the unknowns are."""
    states, tables = _trials(model)
    by_species = states.view(TRIALS, model.components, -1)
    for index in range(model.components):
        without = by_species.index_fill(1, torch.tensor(index, device=states.device), 0)
        rates = model.rhs(without.view_as(states), tables).reshape(by_species.shape)[:, index]
        if not (rates >= -ROUNDING * model.typical_rate * by_species[:, index].mean()).all():
            return False
    return True


@torch.no_grad()
def conserved_combinations(model: Model) -> Tensor | None:
    """Orthonormal combinations (count, species) of the totals that `rhs` leaves as they are, or None."""
    states, tables = _trials(model)
    rates = model.rhs(states, tables).reshape(TRIALS, model.components, *model.grid.shape).nan_to_num()
    sizes = model.grid.integrate(rates.abs()).mean(0).clamp_min(1e-300)
    _, singular, directions = torch.linalg.svd(model.grid.integrate(rates) / sizes, full_matrices=False)
    combinations = directions[singular < ROUNDING**1.5] / sizes
    return torch.linalg.qr(combinations.T).Q.T if len(combinations) else None


@torch.no_grad()
def ignores_level(model: Model, name: str, states: Tensor, tables: Tables) -> bool:
    """Whether adding a constant to the function `name` leaves `rhs` as it is at these states, while a slope does not.

    That is so where only the function's derivative enters, as for the chemical potential of Cahn–Hilliard.
    """
    table = tables[name]
    size = float(table.abs().max()) or 1
    slope = torch.linspace(0, size, table.shape[-1], dtype=table.dtype, device=table.device)
    if isinstance(term := model.terms[name], Relation) and len(term.ranges) == 2:
        slope = slope + slope[:, None]
    rate = model.rhs(states, tables)
    by_level, by_slope = (model.rhs(states, {**tables, name: table + change}) - rate for change in (size, slope))
    return bool(by_level.norm() < ROUNDING * by_slope.norm())
