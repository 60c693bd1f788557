"""`python -m upde.train`: check every case, then fit each into the run folder."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from upde.cli.arguments import Arguments
from upde.cli.problems import Case, prepare
from upde.cli.requeuing import job_marks, was_requeued
from upde.cli.resuming import fingerprints, reopen_cases
from upde.cli.scheduling import run_cases
from upde.cli.settings import command_line, plain, resolve_cases, resumed_cases, run_folder, sweep_of
from upde.cli.sweeping import resuming
from upde.errors import InputError, WorkerError
from upde.numerics.isolation import isolated
from upde.runs.cluster import Cluster
from upde.runs.folder import CONFIG, claim, locked, read_config, require_free
from upde.runs.outputs import write_cases
from upde.runs.records import write_record
from upde.runs.store import DATA
from upde.runs.sweeps import Run, ranking, write_sweep
from upde.text import utf8


@isolated()
def train(config: DictConfig, arguments: Arguments) -> None:
    """Raises `InputError` before it touches the disk."""
    settings = plain(config)
    if settings["resume"] and settings["out"] is None:
        raise InputError("resume=true needs out=…, the folder of the run.")
    folder = run_folder(settings["out"], "sweep" if arguments.multirun else arguments.experiment or "fit", arguments)
    with ExitStack() as stack:
        if (folder / CONFIG).exists() and (settings["resume"] or was_requeued(folder, arguments)):
            stored = read_config(stack.enter_context(locked(folder)))
            cases = reopen_cases(folder, stored, resumed_cases(stored, settings, arguments), arguments)
        else:
            _require_new(folder, settings, arguments)
            cases = {
                name: prepare(case_config, arguments.keys)
                for name, case_config in resolve_cases(settings, arguments).items()
            }
            stored = _stored(cases, settings, arguments)
        clusters = {
            n: None if c.config.cluster.name == "none" else Cluster(**vars(c.config.cluster), device=c.config.device)
            for n, c in cases.items()
        }
        if "id" not in stored:
            stack.enter_context(claim(folder, stored))
        try:
            for name, case in cases.items():
                if not (folder / name / DATA).exists():
                    write_record(folder / name / DATA, case.objective.data)
            fits = run_cases(folder, cases, clusters, stored["command"], in_sweep=arguments.multirun)
            figures = next(iter(cases.values())).figures if all(case.figures for case in cases.values()) else None
            if len(fits) > 1:
                _print_across("All cases", folder, write_cases(folder, fits, stored["command"], figures))
        except (OSError, WorkerError, MemoryError, KeyboardInterrupt) as error:
            error.add_note(f"What is finished is kept. Go on with: {_resuming(folder, settings, arguments)}")
            raise
    print(
        f"\nPicture: {folder / 'overview.png'}\nReport:  {folder / 'report.html'}" if figures else f"\nFolder: {folder}"
    )
    if arguments.multirun:
        sweep, jobs = sweep_of(folder)
        _print_across("All jobs so far", sweep, write_sweep(sweep, jobs, figures))


def _require_new(folder: Path, settings: Mapping[str, Any], arguments: Arguments) -> None:
    """Refuse a folder in which no run can begin."""
    if arguments.multirun:
        _require_no_single_run(sweep_of(folder)[0])
    else:
        _require_no_sweep(folder)
    described = arguments.multirun or arguments.experiment is not None or settings["data"]["path"] is not None
    if settings["resume"] and not described:
        raise InputError(f"{folder} holds no run to resume. If it was stopped at once, repeat its command.")
    require_free(folder, resumable=True)
    if settings["tensorboard"] and utf8(str(folder)).decode() != str(folder):
        raise InputError(f"TensorBoard cannot write to {folder}, whose name is not UTF-8. Choose another `out`.")


def _require_no_single_run(sweep: Path) -> None:
    if (sweep / CONFIG).exists():
        raise InputError(f"{sweep} holds a single run, and not a sweep. Choose another `out`.")


def _require_no_sweep(folder: Path) -> None:
    """The refusal gives the command that goes on with it, which each of its jobs has kept."""
    jobs = [*folder.glob(f"[0-9]/{CONFIG}"), *folder.glob(f"[0-9]/run/{CONFIG}")]
    job = read_config(jobs[0].parent) if jobs else {}
    if "cases" in job and job.get("sweep", True):  # The first release did not say.
        command = resuming(job.get("typed", ["--multirun", "…"]), folder.resolve())
        raise InputError(
            f"{folder} holds a sweep. To go on with it, repeat its command in {job['directory']} "
            f"with resume=true: {command}"
        )


def _resuming(folder: Path, settings: Mapping[str, Any], arguments: Arguments) -> str:
    """The command that goes on with this run, or with its whole sweep."""
    if arguments.multirun:
        return resuming(arguments.typed, sweep_of(folder)[0])
    repeated = {"plugin": settings["plugin"], "sampler.steps": settings["sampler"]["steps"]}
    return resuming([f"{key}={value}" for key, value in repeated.items() if value], folder)


def _print_across(title: str, folder: Path, runs: Sequence[Run]) -> None:
    print(f"\n{title}: {', '.join(map(str, sorted(folder.glob('runs.*'))))}", *ranking(runs), sep="\n")


def _stored(cases: Mapping[str, Case], settings: Mapping[str, Any], arguments: Arguments) -> dict[str, Any]:
    return {
        "command": command_line("train", arguments, settings),
        **job_marks(arguments),
        "directory": str(Path.cwd()),
        **fingerprints(cases),
        "cases": {name: asdict(case.config) for name, case in cases.items()},
    }
