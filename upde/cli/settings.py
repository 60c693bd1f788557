"""From Hydra's composed config to typed settings: one for each case, and the same again on resuming."""

import copy
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf

from upde.cli.arguments import GROUPS, TERMS, Arguments, without_keys
from upde.cli.schema import TrainConfig
from upde.cli.shielding import hidden, shown
from upde.errors import InputError
from upde.runs.files import leaves, user_path
from upde.terms import Diffusion, Function, Growth, Kernel, Mobility, Potential
from upde.terms.registry import options_of

Config = TypeVar("Config")
FREE_ON_RESUME = ("out", "resume", "workers", "cluster", "tensorboard", "report", "device", "plugin", "sampler.steps")
"""Keys that change no result, or only let it go further. Plug-ins and files are compared by their hashes."""

LEFT_OPEN = {"V.name": "auto", "kappa": "auto", "D": "auto", "data.blur": "auto", "grid.boundary": None}
"""The defaults that leave something open. A run that was stored with a definite value goes on with that."""

BUILT_IN_EQUATIONS = ("aggregation", "population")

ROLES_BY_KEY: Mapping[str, type[Function]] = {
    "W": Kernel,
    "V": Potential,
    "diffusion": Diffusion,
    "growth": Growth,
    "mobility": Mobility,
}


def plain(config: DictConfig | ListConfig) -> dict[str, Any]:
    """A composed config as nested dictionaries."""
    return shown(OmegaConf.to_container(config, resolve=True))


def typed(schema: type[Config], settings: Mapping[str, Any]) -> Config:
    """Check nested settings against a schema."""
    settings = _with_named_equation(settings)
    config = OmegaConf.to_object(OmegaConf.merge(schema, hidden(settings)))

    def restore(node: Any) -> Any:
        if not hasattr(node, "__dataclass_fields__"):
            return shown(node)
        return type(node)(**{key: restore(value) for key, value in vars(node).items()})

    return restore(config)


def _with_named_equation(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`equation: population` is short for `equation: {name: population}`."""
    equation = settings.get("equation", {})
    return {**settings} if isinstance(equation, Mapping) else {**settings, "equation": {"name": equation}}


def _select(settings: Mapping[str, Any], key: str) -> Any:
    """The value under a dotted key, or None."""
    node: Any = settings
    for name in key.split("."):
        node = node.get(name) if isinstance(node, Mapping) else None
    return node


def _merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings, each over those before it."""
    return plain(OmegaConf.merge(*map(hidden, layers)))


def _given(settings: Mapping[str, Any], arguments: Arguments) -> dict[str, Any]:
    """What the command line sets: the members that it chooses from groups, and over them its other keys.

    Hydra lets an experiment's own keys override a member that was typed, and knows nothing of cases. So this is laid
    over both, which `+experiment=fig2_kernel W=fourier` needs.
    """
    given = OmegaConf.create()
    for key in set(arguments.choices) - {"experiment"}:
        group = GROUPS[key].partition("@")[0]
        member = HydraConfig.get().runtime.choices[GROUPS[key]]
        OmegaConf.update(given, key, _equation(member) if key == "equation" else compose(f"{group}/{member}")[group])
    for key in arguments.values:
        OmegaConf.update(given, key, hidden(_select(settings, key)))
    return plain(given)


def _equation(member: str) -> dict[str, Any]:
    """A member of the group `equation`, under its name. A built-in one has no entries of its own."""
    entries = {} if member in BUILT_IN_EQUATIONS else plain(compose(f"equation/{member}"))
    return hidden({"name": member} | _with_named_equation(entries).get("equation", {}))


def keys_of(role: type[Function], name: str) -> Sequence[str]:
    """The keys under a function of this name. A table comes from a file."""
    return ["path"] if name == "table" else options_of(role, name)


def _overlaid(base: Mapping[str, Any], overlay: Mapping[str, Any]) -> dict[str, Any]:
    """Merge. Where the overlay names a function, earlier options that this function lacks are dropped.

    An overlay that names an equation replaces the earlier one, and any other changes only the entries that it has.
    """
    base, overlay = copy.deepcopy(_with_named_equation(base)), _with_named_equation(overlay)
    if "name" in overlay.get("equation", {}):
        del base["equation"]
    for function in TERMS:
        if (name := _select(overlay, f"{function}.name")) is not None:
            term = _select(base, function)
            kept = keys_of(ROLES_BY_KEY[function.removeprefix("truth.")], name)
            for key in set(term) - set(kept):
                del term[key]
    return _merged(base, overlay)


def resolve_cases(settings: Mapping[str, Any], arguments: Arguments) -> dict[str, TrainConfig]:
    """Each case under each variant: the experiment's settings, then theirs, then the command line's.

    A lone case has no name.
    """
    given = _given(settings, arguments)
    resolved = {}
    pairs = list(product(*((settings[key] or {"": {}}).items() for key in ("cases", "variants"))))
    for pair in pairs:
        case_settings = {**settings, "cases": {}, "variants": {}}
        for name, overlay in pair:
            if not isinstance(overlay or {}, Mapping) or not re.fullmatch(r"(\w[\w.+-]*)?", str(name)):
                raise InputError(f"The case {name!r} needs a name of letters, digits, _, . and -, and keys beneath it.")
            case_settings = _overlaid(case_settings, overlay or {})
        resolved["_".join(str(name) for name, _ in pair if name != "" and len(pairs) > 1)] = typed(
            TrainConfig, _overlaid(case_settings, given)
        )
    return resolved


def resumed_cases(
    stored: Mapping[str, Any], settings: Mapping[str, Any], arguments: Arguments
) -> dict[str, TrainConfig]:
    """The stored cases under the new command line, which may change nothing that the result depends on."""
    if not isinstance(stored.get("cases"), Mapping):
        raise InputError("This folder was not made by upde.train, so there is nothing to resume.")
    given = _given(settings, arguments)
    if "cluster" not in arguments.keys and "cluster.name" not in arguments.keys and "workers" in arguments.keys:
        given["cluster"] = {"name": "none"}
    before = {name: typed(TrainConfig, case) for name, case in stored["cases"].items()}
    now = {
        name: typed(TrainConfig, _merged(_with_named_equation(case), given)) for name, case in stored["cases"].items()
    }
    asked = now if arguments.experiment is None else resolve_cases(settings, arguments)
    if list(asked) != list(before):
        raise InputError("The run's cases differ from this experiment's. Resume with `out` and `resume` alone.")
    for name, case in asked.items():
        old, new = (dict(leaves(asdict(config))) for config in (before[name], case))
        left_open = {key for key, default in LEFT_OPEN.items() if new[key] == default}
        left_open -= {key for key in left_open if key.removesuffix(".name") in arguments.keys}
        for key in (key for key in old | new if key not in left_open):
            if (
                (value := new.get(key)) != old.get(key)
                and not key.endswith(".path")
                and not {key, key.split(".")[0]} & set(FREE_ON_RESUME)
            ):
                raise InputError(
                    f"The run was started with {key.removesuffix('.name')}={old.get(key)}, not {value}. "
                    "Resume with `out` and `resume` alone, or choose another `out`."
                    + (
                        " A finished run's forecast needs no new fit: use upde.solve with run=…."
                        if key == "forecast.until"
                        else ""
                    )
                )
        if case.plugin is not None and "plugin" not in arguments.keys and arguments.experiment is None:
            raise InputError(f"upde runs no code that only a folder names. To resume, add plugin={case.plugin}")
    return now


def run_folder(out: str | None, label: str, arguments: Arguments) -> Path:
    """`out`, or a new name under outputs/. Each job of a sweep gets a folder of its own."""
    if arguments.multirun:
        hydra = HydraConfig.get()
        if out is None:
            return Path(hydra.runtime.output_dir) / "run"
        if (user_path(out) / "multirun.yaml").exists():  # Hydra's own folder, of a sweep that began without `out`.
            return user_path(out) / str(hydra.sweep.subdir) / "run"
        return user_path(out) / str(hydra.job.num)
    return Path("outputs", f"{label}-{datetime.now():%Y%m%d-%H%M%S-%f}") if out is None else user_path(out)


def sweep_of(folder: Path) -> tuple[Path, str]:
    """For the `run_folder` of a sweep's job: the sweep's own folder, and the pattern of all its jobs' below that."""
    return (folder.parents[1], "*/run") if folder.name == "run" else (folder.parent, "[0-9]*")


def command_line(name: str, arguments: Arguments, settings: Mapping[str, Any]) -> str:
    """The command that repeats this run, or this one job of a sweep, in a new folder."""
    words = without_keys(arguments.typed, ("out", "resume"))
    if arguments.multirun:
        chosen = HydraConfig.get().runtime.choices
        words = [f"{'+' * (key == 'experiment')}{key}={chosen[GROUPS[key]]}" for key in arguments.choices]
        words += [f"{key}={_select(settings, key)}" for key in arguments.values if key not in ("out", "resume")]
        words += [] if arguments.config_dir is None else [f"--config-dir={arguments.config_dir}"]
    return shlex.join(["python", "-m", f"upde.{name}", *words])
