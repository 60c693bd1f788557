"""`python -m upde.train`: check every case, then fit each into the run folder."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, chdir, nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import loky
from omegaconf import DictConfig

from upde.assessment.forecasts import forecast_lines
from upde.assessment.labels import LABELS
from upde.assessment.result import Fit
from upde.cli.arguments import Arguments
from upde.cli.problems import Case, prepare
from upde.cli.schema import TrainConfig
from upde.cli.settings import command_line, plain, resolve_cases, resumed_cases, run_folder, sweep_of
from upde.data import Observations
from upde.data.sources import find_files
from upde.errors import ConvergenceError, InputError, WorkerError
from upde.fitting import run_method
from upde.holdout import HoldOut, hold_out
from upde.inference.ensemble.workers import Runner, as_needed, local
from upde.numerics.isolation import isolated
from upde.runs.analysis import analyse
from upde.runs.cluster import Cluster
from upde.runs.folder import CONFIG, Checkpoints, claim, locked, read_config, require_free
from upde.runs.outputs import write_analysis, write_cases, write_estimate
from upde.runs.records import read_record, write_record
from upde.runs.store import DATA, load
from upde.runs.sweeps import Run, ranking, write_sweep


@isolated()
def train(config: DictConfig, arguments: Arguments) -> None:
    """Raises `InputError` before it touches the disk."""
    settings = plain(config)
    if settings["resume"] and settings["out"] is None:
        raise InputError("resume=true needs out=…, the folder of the run.")
    folder = run_folder(settings["out"], "sweep" if arguments.multirun else arguments.experiment or "fit", arguments)
    with ExitStack() as stack:
        if settings["resume"] and (folder / CONFIG).exists():
            stored = read_config(stack.enter_context(locked(folder)))
            cases = _reopen(folder, stored, resumed_cases(stored, settings, arguments), arguments)
        else:
            if settings["resume"] and arguments.experiment is None and settings["data"]["path"] is None:
                raise InputError(f"{folder} holds no run to resume. If it was stopped at once, repeat its command.")
            require_free(folder)
            cases = {name: prepare(own, arguments.keys) for name, own in resolve_cases(settings, arguments).items()}
            stored = _stored(cases, command_line("train", arguments, settings))
        clusters = {
            n: None if c.config.cluster.name == "none" else Cluster(**vars(c.config.cluster)) for n, c in cases.items()
        }
        if "id" not in stored:
            stack.enter_context(claim(folder, stored))
        try:
            for name, case in cases.items():
                if not (folder / name / DATA).exists():
                    write_record(folder / name / DATA, case.objective.data)
            fits = {n: (_run_case(folder / n, n, c, clusters[n], stored["command"]), c.truth) for n, c in cases.items()}
            figures = next(iter(cases.values())).figures if all(case.figures for case in cases.values()) else None
            if len(fits) > 1:
                _print_across("All cases", folder, write_cases(folder, fits, stored["command"], figures))
        except (OSError, WorkerError, MemoryError, KeyboardInterrupt) as error:
            again = shlex.join(
                [f"out={folder}", "resume=true", *([f"plugin={settings['plugin']}"] if settings["plugin"] else [])]
            )
            error.add_note(f"What is finished is kept. Go on with: python -m upde.train {again}")
            raise
    print(
        f"\nPicture: {folder / 'overview.png'}\nReport:  {folder / 'report.html'}" if figures else f"\nFolder: {folder}"
    )
    if arguments.multirun:
        sweep, jobs = sweep_of(folder, settings["out"])
        _print_across("All jobs so far", sweep, write_sweep(sweep, jobs, figures))


def _print_across(title: str, folder: Path, runs: Sequence[Run]) -> None:
    print(f"\n{title}: {', '.join(map(str, sorted(folder.glob('runs.*'))))}", *ranking(runs), sep="\n")


def _stored(cases: Mapping[str, Case], command: str) -> dict[str, Any]:
    return {
        "command": command,
        "directory": str(Path.cwd()),
        "data_sha256": {name: case.digest for name, case in cases.items()},
        "cases": {name: asdict(case.config) for name, case in cases.items()},
    }


def _reopen(
    folder: Path, stored: Mapping[str, Any], configs: Mapping[str, TrainConfig], arguments: Arguments
) -> dict[str, Case]:
    """Data files that still exist are read again, to notice a change. Otherwise the folder's copy serves."""
    folder, cases = folder.resolve(), {}
    moved = {"data.path", "W.path", "V.path", "plugin"} & set(arguments.keys)
    with chdir(stored["directory"]) if not moved and Path(stored["directory"]).is_dir() else nullcontext():
        for name, config in configs.items():
            kept: Observations | None = None
            if "data.path" not in arguments.keys and not _exists(config.data.path) and (folder / name / DATA).exists():
                kept = read_record(folder / name / DATA)
            cases[name] = prepare(config, arguments.keys, kept)
            if cases[name].digest != stored["data_sha256"][name]:
                raise InputError(f"The data or the plug-in have changed since {folder} began. Choose another `out`.")
    return cases


def _exists(path: Any) -> bool:
    try:
        return path is not None and bool(find_files(path))
    except InputError:
        return False


def _runner(case: Case, cluster: Cluster | None, checkpoints: Checkpoints) -> Runner:
    if cluster is not None:
        return partial(cluster.run, checkpoints)
    if case.config.workers or case.config.device != "cpu":
        return local(case.config.workers or 1)
    return (local if case.plan.optimizer.name == "paper" else as_needed)(min(loky.cpu_count(), 8))


def _run_case(folder: Path, name: str, case: Case, cluster: Cluster | None, command: str) -> Fit:
    objective, config = case.objective, case.config
    print(*([f"\n== {name} =="] if name else []), objective.data, sep="\n")
    print(f"Objective: {objective.residual} ({objective.reason}), on {objective.model.grid.size} grid points.")
    wanted = {"report.html": config.report.pictures, "states.csv": config.report.states, "summary.json": True}
    wanted[f"overview.{case.figures}"] = case.figures is not None
    if all((folder / file).exists() for file, needed in wanted.items() if needed):
        print(fit := load(folder, model=objective.model))
        return fit
    checkpoints = Checkpoints(folder, case.plan)
    if done := checkpoints.finished():
        finished, members = sum(len(chunk.loss) for chunk in done), LABELS[case.plan.method].members
        print(f"Resuming with {finished} of {case.plan.starts} {members} finished.")
    run = partial(
        run_method, case.method, case.plan, _runner(case, cluster, checkpoints), done=done, progress=sys.stderr.isatty()
    )
    if config.tensorboard:
        from upde.cli.dashboard import Dashboard

        with Dashboard(folder / "tensorboard", case, done) as board:
            fit = run(keep=(checkpoints.keep, board.chunk), watch=board.update)
            board.finish(fit)
    else:
        fit = run(keep=(checkpoints.keep,))
    print(f"\n{fit}")
    for function, error in ({} if case.truth is None else fit.errors(case.truth)).items():
        print(f"Error of {function} against the truth: {100 * error:.3g}%")
    write_estimate(folder, fit, case.truth, case.figures)
    _conclude(folder, case, fit, command)
    return fit


def _conclude(folder: Path, case: Case, fit: Fit, command: str) -> None:
    """Work out, print and write what follows from a fit that is already stored."""
    config = case.config
    holdout = _held_out(case) if config.forecast.holdout else None
    analysis = analyse(fit, states=config.report.states, until=config.forecast.until, holdout=holdout)
    write_analysis(folder, analysis, case.truth, case.figures, command)
    lines = [*forecast_lines(fit, analysis.forecasts), *([str(holdout)] if holdout else []), *analysis.failures]
    if analysis.comparison is not None and analysis.comparison.missing:
        lines.append(analysis.comparison.statements()[0])
    for line in (*lines, *(f"What to measure next: {experiment}" for experiment in analysis.advice[:1])):
        print(line)


def _held_out(case: Case) -> HoldOut | None:
    print("Fitting again without the last snapshots.")
    plan = case.plan
    try:
        return hold_out(
            case.objective, method=plan.method, starts=plan.starts, seed=plan.seed, optimizer=plan.optimizer
        )
    except ConvergenceError as error:
        print(f"That failed, so there is no hold-out check. {error}")
        return None
