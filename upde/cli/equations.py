"""The config's `equation`: a built-in one by its `name`, or one in text with its `rates`. Either may be posed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from upde.cli.arguments import LAWS
from upde.cli.registry import build_plugin, build_term
from upde.cli.schema import ModelConfig
from upde.cli.settings import ROLES_BY_KEY
from upde.data import Observations
from upde.data.gridding import cells_for_text, default_cells, default_points
from upde.errors import InputError, require_choice
from upde.expressions.specification import Specification, read_specification
from upde.grid import Grid
from upde.models import AggregationDiffusion, Equation, Model, Population
from upde.terms import Kernel, Potential

_OF_BUILT_INS = (*ROLES_BY_KEY, "kappa", "D", "persistence", "drift")


def _potential(config: ModelConfig) -> Potential | None:
    """None leaves it open."""
    if config.V["name"] != "auto":
        return build_term(Potential, "V", config.V)
    if extra := [option for option, value in config.V.items() if value is not None and option != "name"]:
        raise InputError(f"V.{extra[0]} needs a potential. Choose one, as in V=mlp.")
    return None


def _aggregation(config: ModelConfig, grid: Grid, keys: Sequence[str]) -> Model:
    if unused := [key for key in keys if key.split(".")[0] in LAWS]:
        raise InputError(f"{unused[0].removesuffix('.name')} belongs to equation=population. Set that too.")
    return AggregationDiffusion(
        grid,
        W=build_term(Kernel, "W", config.W),
        V=_potential(config),
        kappa=config.kappa,
        D=config.D,
        persistence=config.persistence,
        drift=config.drift,
    )


def _population(config: ModelConfig, grid: Grid, keys: Sequence[str]) -> Model:
    if config.D not in ("auto", "learn", 1):
        raise InputError(
            f"Under equation=population the time factor D is 1. Use diffusion=constant diffusion.value={config.D}."
        )
    if unused := [key for key in keys if key in ("persistence", "drift")]:
        raise InputError(f"{unused[0]} describes tracks, which need equation=aggregation.")
    roles = {key: role for key, role in ROLES_BY_KEY.items() if key != "V"}
    terms: dict[str, Any] = {key: build_term(role, key, getattr(config, key)) for key, role in roles.items()}
    return Population(grid, **terms, V=_potential(config), kappa=config.kappa)


class BuiltIn(NamedTuple):
    """How to `build` a model from a config and the keys that the user set, and its default `points` for some data."""

    build: Callable[[ModelConfig, Grid, Sequence[str]], Model]
    points: Callable[[Observations], tuple[int, ...]]


BUILT_INS = {"aggregation": BuiltIn(_aggregation, default_points), "population": BuiltIn(_population, default_cells)}


def _built_in(config: ModelConfig) -> BuiltIn:
    require_choice("equation", config.equation.get("name"), tuple(BUILT_INS))
    return BUILT_INS[config.equation["name"]]


def _entries(config: ModelConfig) -> dict[str, Any]:
    return {key: entry for key, entry in config.equation.items() if key != "name"}


def is_in_text(config: ModelConfig) -> bool:
    """Whether the equation has, or should have, rates of its own."""
    return "rates" in config.equation or (config.equation.get("name") not in BUILT_INS and len(config.equation) > 1)


def specification_of(config: ModelConfig) -> Specification | None:
    """What the entries say, if there are any. This finds their mistakes before any data are read."""
    if is_in_text(config):
        return read_specification(_entries(config))
    return read_specification(entries, ["u"], ["kappa"]) if (entries := _entries(config)) else None


def usual_boundary(config: ModelConfig) -> str | None:
    """`grid.boundary`, or the walls that boundary conditions or a radius imply."""
    has_walls = config.equation.get("boundary") or config.grid.geometry != "flat"
    return config.grid.boundary or ("walls" if has_walls else None)


def reading_options(config: ModelConfig) -> dict[str, Any]:
    """The arguments of `read` that follow from the grid and from the equation."""
    specification = specification_of(config)
    extent = config.grid.extent
    if extent is None and (specification is not None or config.plugin is not None):
        extent = "walls" if specification and specification.boundary else "auto"
    return {
        "boundary": usual_boundary(config),
        "dims": config.grid.dims,
        "geometry": config.grid.geometry,
        "extent": extent,
        "kind": specification and specification.kind_of_data,
    }


def points_for(config: ModelConfig, data: Observations) -> tuple[int, ...]:
    """The equation's default grid."""
    return cells_for_text(data) if is_in_text(config) or data.of_readings else _built_in(config).points(data)


def require_used_numbers(specification: Specification, keys: Sequence[str]) -> None:
    """Refuse a known number on the command line that no expression has. It would be a slip, and change nothing."""
    used = {name for node in specification.expressions for name in node.names}
    for key in keys:
        if key.startswith("equation.known.") and (name := key.removeprefix("equation.known.")) not in used:
            numbers = ", ".join(sorted(used & {*specification.known, *specification.learn})) or "none"
            raise InputError(f"{key}: the equation has no {name}. Its numbers are: {numbers}.")


def build_model(config: ModelConfig, grid: Grid, keys: Sequence[str]) -> Model:
    """The chosen equation, or the plug-in's. `keys` are those that the user set."""
    if config.plugin is not None:
        if unused := [key for key in keys if key.split(".")[0] in ("equation", *_OF_BUILT_INS)]:
            advice = "Pass its arguments as options.name=value."
            raise InputError(f"{unused[0].removesuffix('.name')} has no effect on a plug-in. {advice}")
        return build_plugin(config.plugin, grid, config.options)
    if config.options:
        raise InputError("options.* are the arguments of a plug-in, and no plugin is named.")
    model = _in_text(config, grid, keys) if is_in_text(config) else _built_in(config).build(config, grid, keys)
    if model.posing is None and _entries(config):
        model.pose(**_entries(config))
    if model.posing is not None:
        require_used_numbers(model.posing.specification, keys)
    return model


def _in_text(config: ModelConfig, grid: Grid, keys: Sequence[str]) -> Model:
    if unused := [key.split(".")[0] for key in keys if key.split(".")[0] in _OF_BUILT_INS]:
        raise InputError(
            f"{unused[0]} belongs to the built-in equations. In an equation in text, hold a number with "
            f"equation.known.{unused[0]}=…, and set an option with equation.learn.{unused[0]}.<option>=…."
        )
    return Equation(grid, _entries(config))
