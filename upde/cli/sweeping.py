"""What Hydra leaves open in a sweep: that every failed job is told, and how to go on with one that was stopped."""

import os
import shlex
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from upde.cli.arguments import Arguments, without_keys
from upde.cli.outcomes import EXPECTED, described
from upde.cli.shielding import shown
from upde.errors import InputError, WorkerError
from upde.runs.files import user_path
from upde.text import utf8

_FAILURE = {True: "refused.txt", False: "failed.txt"}
"""What a job leaves in Hydra's folder for it, by whether its input was refused. It may run on another machine."""

_FOLDER = "UPDE_SWEEP_FOLDER"


class FailedJob(Exception):
    """Hydra raises that of the first job alone."""


class Sweep(Callback):
    """Hydra tells its own `folder` for a sweep to callbacks only. conf/common.yaml names this one."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Sweep.folder = Path(config.hydra.sweep.dir)
        if config.hydra.launcher._target_.endswith("SlurmLauncher"):
            _send_no_wckey()


def _send_no_wckey() -> None:
    """Unless the user gives one. Some sites refuse submitit's own, so `-m hydra/launcher=submitit_slurm` would fail
    there.

    No key of the launcher drops it, since the `AutoExecutor` that it builds puts that wckey in the place of None.
    """
    import submitit

    class SlurmExecutor(submitit.SlurmExecutor):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.update_parameters(wckey=None)

    submitit.core.plugins.get_executors()["slurm"] = SlurmExecutor


def launcher_overrides(arguments: Arguments) -> list[str]:
    """What a sweep needs of Hydra, unless the user has said otherwise."""
    typed = arguments.as_typed
    wanted = {}
    needs_gpu = typed.get("hydra/launcher") == "submitit_slurm" and "cuda" in typed.get("device", "")
    if needs_gpu and not any("gpus" in key or "gres" in key for key in typed):
        wanted["hydra.launcher.gpus_per_node"] = "1"
    if arguments.multirun and "out" in typed and not os.access("outputs" if Path("outputs").exists() else ".", os.W_OK):
        os.environ[_FOLDER] = str(user_path(typed["out"]) / "hydra")  # A variable needs no quoting for Hydra.
        wanted["hydra.sweep.dir"] = f"${{oc.env:{_FOLDER}}}"
    return [f"{key}={value}" for key, value in wanted.items() if key not in typed]


def forget_failure() -> None:
    """That of an earlier attempt at this job."""
    for name in _FAILURE.values():
        Path(HydraConfig.get().runtime.output_dir, name).unlink(missing_ok=True)


def leave_failure(error: Exception) -> None:
    """For the process that began the sweep."""
    hydra = HydraConfig.get()
    message = described(error) if isinstance(error, EXPECTED) else "".join(traceback.format_exception(error))
    title = f"Job {hydra.job.num} ({shown(' '.join(hydra.overrides.task))})"
    Path(hydra.runtime.output_dir, _FAILURE[isinstance(error, InputError)]).write_bytes(utf8(f"{title}: {message}"))


def failures(lost: Exception | None = None) -> Exception:
    """One error for all failed jobs, and for the launcher's own if it `lost` any. It is a refusal if all were."""
    assert Sweep.folder is not None
    paths = [path for name in _FAILURE.values() for path in Sweep.folder.glob(f"**/{name}")]
    paths.sort(key=lambda path: (len(str(path.parent)), path))  # So 10 comes after 9.
    title = f"{len(paths)} of the sweep's jobs failed." if lost is None else f"The launcher failed: {lost}"
    refused = lost is None and all(path.name == _FAILURE[True] for path in paths)
    lines = [title, *(path.read_text(encoding="utf-8") for path in paths)]
    return (InputError if refused else WorkerError)("\n".join(lines))


def resuming(typed: Sequence[str], folder: Path | str) -> str:
    """The command that goes on with the run or the sweep in this folder."""
    words = without_keys(typed, ("out", "resume"))
    return shlex.join(["python", "-m", "upde.train", *words, f"out={folder}", "resume=true"])
