"""Take one case from wherever its folder stands to its summary."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from upde.assessment.outlook.forecasts import forecast_lines
from upde.assessment.result import Fit
from upde.assessment.text.labels import LABELS
from upde.cli.problems import Case
from upde.errors import ConvergenceError, InputError
from upde.fitting import run_method
from upde.holdout import HoldOut, score_hold_out, without_last_snapshots
from upde.inference.checkpoints import Checkpoints, Stored
from upde.inference.ensemble.workers import Runner, as_needed, local
from upde.numerics.isolation import isolated
from upde.progress import phase
from upde.runs.analysis import analyse, has_telling_states
from upde.runs.checkpoints import FinishedChunks, Stages
from upde.runs.cluster import Cluster
from upde.runs.outputs import Reports, write_estimate
from upde.runs.store import FIT, load


@isolated()
def run_case(folder: Path, name: str, case: Case, cluster: Cluster | None, command: str, cores: int) -> Fit:
    """Whatever the folder holds whole is not computed again. Unless `workers` is set, it uses up to so many `cores`."""
    objective = case.objective
    checkpoints = Checkpoints(Stages(folder))
    print(*([f"\n== {name} =="] if name else []), objective.data, sep="\n")
    print(f"Objective: {objective.residual} ({objective.reason}), on {objective.model.grid.size} grid points.")
    fit = _stored_fit(folder, case)
    if fit is not None and not case.checks.are_done(fit):
        case, fit = replace(case, checks=case.checks.keeping(fit)), None
    if fit is not None and _is_finished(folder, case, fit):
        print(fit)
        return fit
    if fit is None or fit.method != case.plan.method:  # The first release's method is gone.
        fit = _train(folder, case, cluster, checkpoints, cores)
    print(f"\n{fit}")
    for function, error in ({} if case.truth is None else fit.errors(case.truth)).items():
        print(f"Error of {function} against the truth: {100 * error:.3g}%")
    write_estimate(folder, fit, case.truth, case.figures)
    _conclude(Reports(folder, case.truth, case.figures, command), case, fit, checkpoints)
    return fit


def _stored_fit(folder: Path, case: Case) -> Fit | None:
    if not (folder / FIT).exists():
        return None
    try:
        return load(folder, model=case.objective.model)
    except InputError as error:
        print(f"{error} It is made again from the checkpoints.")
        return None


def _is_finished(folder: Path, case: Case, fit: Fit) -> bool:
    report = case.config.report
    wanted = {
        "report.html": report.pictures,
        "states.csv": report.states and has_telling_states(fit),
        "summary.json": True,
    }
    wanted[f"overview.{case.figures}"] = case.figures is not None
    return all((folder / file).exists() for file, needed in wanted.items() if needed)


def _train(folder: Path, case: Case, cluster: Cluster | None, checkpoints: Checkpoints, cores: int) -> Fit:
    chunk_store = FinishedChunks(folder, case.plan)
    method = type(case.method)(case.objective, checkpoints)
    if done := chunk_store.finished():
        finished = sum(len(chunk.loss) for chunk in done)
        print(f"Resuming with {finished} of {case.plan.starts} {LABELS[case.plan.method].trained} finished.")
    run = partial(
        run_method, method, case.plan, _runner(case, cluster, chunk_store, cores), done=done, checks=case.checks
    )
    if not case.config.tensorboard:
        return run(keep=(chunk_store.keep,))
    from upde.cli.dashboard import Dashboard

    with Dashboard(folder / "tensorboard", case, done) as board:
        fit = run(keep=(chunk_store.keep, board.chunk), watch=board.update, watch_chains=board.chains)
        board.finish(fit)
    return fit


def _runner(case: Case, cluster: Cluster | None, chunk_store: FinishedChunks, cores: int) -> Runner:
    if cluster is not None:
        return partial(cluster.run, chunk_store)
    if case.config.workers or case.config.device != "cpu":
        return local(case.config.workers or 1)
    full_recipe = case.plan.optimizer.name == "paper" and case.plan.optimizer.patience is None
    slow_starts = case.plan.method == "multistart" and case.objective.layout.costly
    return local(cores) if full_recipe or slow_starts else as_needed(cores)


def _conclude(reports: Reports, case: Case, fit: Fit, checkpoints: Checkpoints) -> None:
    """Work out, print and write what follows from a fit that is already stored."""
    reports.begin(fit)
    holdout = _held_out(case, checkpoints) if case.config.forecast.holdout else None
    analysis = analyse(fit, states=case.config.report.states, until=case.config.forecast.until)
    analysis = replace(analysis, holdout=holdout)
    reports.finish(analysis)
    lines = [*forecast_lines(fit, analysis.forecasts), *([str(holdout)] if holdout else []), *analysis.failures]
    if analysis.comparison is not None and analysis.comparison.missing:
        lines.append(analysis.comparison.statements()[0])
    for line in (*lines, *(f"What to measure next: {experiment}" for experiment in analysis.advice[:1])):
        print(line)


def _held_out(case: Case, checkpoints: Checkpoints) -> HoldOut | None:
    @phase("Hold-out check")
    def check(inner: Checkpoints) -> Stored:
        method = type(case.method)(without_last_snapshots(case.objective), inner)
        plan = method.plan(case.plan.starts, case.plan.seed, case.plan.optimizer)
        return asdict(score_hold_out(case.objective, run_method(method, plan, local(1))))

    print("Fitting again without the last snapshots.")
    try:
        return HoldOut(**checkpoints.stage("holdout", check))
    except ConvergenceError as error:
        print(f"That failed, so there is no hold-out check. {error}")
        return None
