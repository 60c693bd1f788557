"""Hand a command to Hydra."""

import io
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from itertools import islice

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from upde import progress
from upde.cli import sweeping
from upde.cli.arguments import Arguments, config_folder
from upde.cli.shielding import shown
from upde.errors import AccuracyWarning, InputError
from upde.processes import load
from upde.text import spell_out_streams

MAX_JOBS = 10_000
"""Hydra composes every job's config before the first begins, so a mistyped range would seem to hang."""


def launch(name: str, schema: type, module: str, arguments: Arguments) -> None:
    """Compose the config, and call `module.name` with it: once, or for each job of a sweep."""
    failures: list[Exception] = []

    def task(config: DictConfig) -> None:  # A launcher may run this in another process.
        sweeps = HydraConfig.get().mode == RunMode.MULTIRUN
        try:
            if sweeps:
                sweeping.forget_failure()
            _call(module, name, config, replace(arguments, multirun=sweeps))
        except Exception as error:
            if sweeps:
                sweeping.leave_failure(error)
                raise sweeping.FailedJob from None
            failures.append(error)  # Hydra would print a line of its own, which only helps to tell jobs apart.

    ConfigStore.instance().store(name=f"{name}_schema", node=schema)
    sweeping.Sweep.folder = None
    try:
        _run(hydra.main(str(config_folder()), name, version_base="1.3")(task), arguments)
        if failures:
            raise failures[0]
    except sweeping.FailedJob:
        raise sweeping.failures() from None
    except KeyboardInterrupt as error:
        if name == "train" and sweeping.Sweep.folder is not None:
            command = sweeping.resuming(arguments.typed, arguments.as_typed.get("out", sweeping.Sweep.folder))
            error.__notes__ = [f"What is finished is kept. Go on with: {command}"]
        raise
    except PermissionError as error:
        if sweeping.Sweep.folder is None:
            raise
        raise InputError(f"The folder {error.filename} cannot be made. Choose another `out`.") from None
    except YAMLError as error:
        raise InputError(f"A config file is not valid YAML: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(shown(_in_one_line(error))) from None
    except RuntimeError as error:  # That is how submitit and joblib tell of jobs that were refused or killed.
        if sweeping.Sweep.folder is None:
            raise
        raise sweeping.failures(lost=error) from None


def _run(main: Callable[[], None], arguments: Arguments) -> None:
    _require_few_jobs(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of exiting with status 1.
    sys.argv[1:] = [*arguments.overrides, *sweeping.launcher_overrides(arguments), *arguments.flags]
    if not any(flag.partition("=")[0] in ("--cfg", "-c", "--info", "-i") for flag in arguments.flags):
        return main()
    listing = io.StringIO()
    try:
        with redirect_stdout(listing):
            main()
    finally:
        print(shown(listing.getvalue()), end="")


def _require_few_jobs(arguments: Arguments) -> None:
    """Ranges come first, each by itself: to sort or shuffle one, the parser lists all its values."""
    ranges = [f"key={call}" for word in arguments.overrides for call in re.findall(r"(?<=[=(])range\([^()']*\)", word)]
    for overrides in (*([override] for override in ranges), arguments.overrides):
        parsed = OverridesParser.create().parse_overrides(list(overrides))
        swept = [
            override
            for override in parsed
            if override.is_discrete_sweep() and override.value_type != ValueType.GLOB_CHOICE_SWEEP
        ]
        if math.prod(len(list(islice(override.sweep_iterator(), MAX_JOBS + 1))) for override in swept) > MAX_JOBS:
            typed = shown(" ".join(str(override.input_line).partition("=")[2] for override in swept))
            raise InputError(f"A sweep takes at most {MAX_JOBS:,} jobs, and this gives more: {typed}")


def _call(module: str, name: str, config: DictConfig, arguments: Arguments) -> None:
    spell_out_streams()
    quiet = warnings.catch_warnings(action="ignore", category=AccuracyWarning)  # The commands print them.
    with progress.shown(live=sys.stderr.isatty()), quiet:
        with progress.phase("Loading"):
            command = getattr(load(module), name)
        command(config, arguments)


def _in_one_line(error: BaseException) -> str:
    cause = error.__cause__ or error
    first, detail = (str(one).strip().split("\n")[0] for one in (error, cause))
    if key := getattr(cause, "full_key", None) or getattr(error, "override", None):
        return f"{key}: {detail}"
    return first if detail in first else f"{first}: {detail}"
