"""Hand a command to Hydra."""

import os
import sys
import warnings
from importlib import import_module

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from upde.cli.arguments import Arguments, config_folder, shown
from upde.errors import AccuracyWarning, InputError


def launch(name: str, schema: type, module: str, arguments: Arguments) -> None:
    """Compose the config, and call `module.name` with it: once, or for each job of a sweep."""

    failures: list[Exception] = []

    def task(config: DictConfig) -> None:  # A launcher may run this in another process.
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The commands print them.
                getattr(import_module(module), name)(config, arguments)
        except Exception as error:
            if arguments.multirun:
                raise
            failures.append(error)  # Hydra would print a line of its own, which only helps to tell jobs apart.

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of exiting with status 1.
    ConfigStore.instance().store(name=f"{name}_schema", node=schema)
    sys.argv[1:] = [*arguments.overrides, *arguments.flags]
    try:
        hydra.main(str(config_folder()), name, version_base="1.3")(task)()
        if failures:
            raise failures[0]
    except YAMLError as error:
        raise InputError(f"A config file is not valid YAML: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(shown(_in_one_line(error))) from None


def _in_one_line(error: BaseException) -> str:
    cause = error.__cause__ or error
    first, detail = (str(one).strip().split("\n")[0] for one in (error, cause))
    if key := getattr(cause, "full_key", None) or getattr(error, "override", None):
        return f"{key}: {detail}"
    return first if detail in first else f"{first}: {detail}"
