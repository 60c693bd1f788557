"""Turn the arguments, as a user typed them, into overrides that Hydra reads as they were meant."""

import dataclasses
import difflib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from upde.errors import InputError

_TEXT = {"path", "x", "column", "group", "condition", "time", "sheet", "initial", "out", "run", "plugin"}
_VALUED_FLAGS = {
    "--config-dir",
    "-cd",
    "--config-name",
    "-cn",
    "--config-path",
    "-cp",
    "--cfg",
    "-c",
    "--package",
    "-p",
}
_HIDE = {ord(character): 0xF0000 + ord(character) for character in "$\\'?"}
"""Hydra expands or escapes these even in quotes, so text passes through it with private-use stand-ins for them."""

_SHOW = {stand_in: code for code, stand_in in _HIDE.items()}


def translated(value: Any, table: dict[int, int]) -> Any:
    """Nested settings with each text translated."""
    if isinstance(value, Mapping):
        return {key: translated(item, table) for key, item in value.items()}
    if isinstance(value, list):
        return [translated(item, table) for item in value]
    return value.translate(table) if isinstance(value, str) else value


def hidden(value: Any) -> Any:
    """Settings that OmegaConf will leave alone."""
    return translated(value, _HIDE)


def shown(value: Any) -> Any:
    """The inverse of `hidden`."""
    return translated(value, _SHOW)


def schema_keys(config: Any, prefix: str = "") -> Iterator[str]:
    """The dotted names of all leaves of a config."""
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        yield from (
            schema_keys(value, f"{prefix}{field.name}.") if dataclasses.is_dataclass(value) else [prefix + field.name]
        )


@dataclass(frozen=True)
class Arguments:
    """What was `typed`, Hydra's `flags` and `overrides` for it, and the `keys` that it sets."""

    typed: tuple[str, ...]
    flags: tuple[str, ...]
    overrides: tuple[str, ...]
    keys: tuple[str, ...]
    experiment: str | None
    multirun: bool

    @property
    def config_dir(self) -> str | None:
        """The user's own folder of configs."""
        words = [word for flag in self.flags for word in (flag.split("=", 1) if flag.startswith("-") else [flag])]
        return next((words[i + 1] for i, word in enumerate(words[:-1]) if word in ("--config-dir", "-cd")), None)


def config_folder() -> Path:
    """An installed package holds conf/; a checkout has it beside the package."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def experiments(folder: Path | None = None) -> list[str]:
    """The experiments in a folder of configs, by default the shipped ones."""
    return sorted(path.stem for path in ((folder or config_folder()) / "experiment").glob("*.yaml"))


def _require_experiments(arguments: Arguments) -> None:
    shipped, own = experiments(), []
    if arguments.config_dir is not None and Path(arguments.config_dir).resolve() != config_folder().resolve():
        if not Path(arguments.config_dir).is_dir():
            raise InputError(f"--config-dir: there is no folder {arguments.config_dir}.")
        own = experiments(Path(arguments.config_dir))
    for name in [] if arguments.experiment is None else arguments.experiment.split(","):
        if name not in shipped + own:
            raise InputError(f"There is no experiment {name!r}. Choose from: {', '.join(own + shipped)}.")
        if name in shipped and name in own:
            raise InputError(f"upde ships an experiment {name!r}, which would hide yours. Rename yours.")


def parse(typed: Sequence[str], schema: type) -> Arguments:
    """Refuses a key that `schema` lacks, with or without a leading +."""
    known, multirun = list(schema_keys(schema())), bool({"-m", "--multirun"} & set(typed))
    flags: list[str] = []
    overrides, keys, experiment = [], [], None
    for place, word in enumerate(typed):
        name, equals, value = word.partition("=")
        key = name.lstrip("+")
        if word.startswith("-") or (
            place and (typed[place - 1] in _VALUED_FLAGS or (typed[place - 1] in ("--info", "-i") and not equals))
        ):
            flags.append(word)
        elif not equals:
            raise InputError(
                f"{word!r} is not of the form key=value. For a data file, write data.path={word}. "
                "Put quotes around a value with spaces."
            )
        elif key.startswith(("hydra.", "hydra/")):
            overrides.append(word)
        elif key == "experiment" and "cases" in known:
            overrides.append(f"+experiment={(experiment := value)}")
        elif key.startswith("options."):
            keys.append(key)
            overrides.append(f"++{key}={value}")
        else:
            keys.append(key := _resolved(key, known))
            is_text = key.rpartition(".")[2] in _TEXT and key != "evolve.time" and value != "null"
            overrides.append(f"{key}={_quoted(key, value, multirun) if is_text else value}")
    arguments = Arguments(tuple(typed), tuple(flags), tuple(overrides), tuple(keys), experiment, multirun)
    _require_experiments(arguments)
    return arguments


def _resolved(key: str, known: list[str]) -> str:
    """`W=mlp` is short for `W.name=mlp`."""
    for candidate in (key, f"{key}.name"):
        if candidate in known:
            return candidate
    names = {name.removesuffix(".name").casefold(): name.removesuffix(".name") for name in known}
    within = [name for name in names.values() if key.casefold() in name.casefold().split(".")]
    close = within[:6] or [names[name] for name in difflib.get_close_matches(key.casefold(), names, n=2)]
    hint = f"Did you mean {' or '.join(close)}?" if close else "--help lists the keys."
    raise InputError(f"There is no key {key!r}. {hint}")


def _quoted(key: str, value: str, multirun: bool) -> str:
    """In a sweep, commas separate the values, unless they are part of a file's name or of a list."""
    if os.path.lexists(value):
        items = [value]
    elif len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" and value[0] not in value[1:-1]:
        items = [value[1:-1]]
    else:
        items = value.split(",") if multirun and not value.startswith("[") else [value]
    if not all(items):
        raise InputError(f"{key} is empty.")
    return ",".join(f"'{hidden(item)}'" for item in items)
