"""Run the cases of an experiment: one after the other, or side by side."""

import io
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing, redirect_stdout
from functools import partial
from pathlib import Path
from typing import NamedTuple

from upde.assessment.result import Fit
from upde.cli.cases import run_case
from upde.cli.problems import Case
from upde.errors import AccuracyWarning
from upde.jobs import Listener, run_jobs
from upde.models import Model
from upde.processes import default_workers
from upde.progress import phase
from upde.runs.cluster import Cluster


def run_cases(
    folder: Path, cases: Mapping[str, Case], clusters: Mapping[str, Cluster | None], command: str, *, in_sweep: bool
) -> dict[str, tuple[Fit, Model | None]]:
    """Each case's fit and true model. Several share the cores, unless the user has said where the work goes.

    The jobs of a sweep share the cores among themselves, so their cases take turns.
    """
    cores = default_workers()
    runs = {name: partial(run_case, folder / name, name, case, clusters[name], command) for name, case in cases.items()}
    configs = [case.config for case in cases.values()]
    user_has_chosen = any(clusters.values()) or any(config.workers or config.device != "cpu" for config in configs)
    if user_has_chosen or in_sweep or min(cores, len(cases)) == 1:
        fits = {name: run(cores) for name, run in runs.items()}
    else:
        fits = _run_side_by_side(runs, cores)
    return {name: (fits[name], case.truth) for name, case in cases.items()}


class _Outcome(NamedTuple):
    """A case's fit, and what it printed in its worker."""

    name: str
    fit: Fit
    printed: str


def _run_side_by_side(runs: Mapping[str, Callable[[int], Fit]], cores: int) -> dict[str, Fit]:
    """Each run takes the number of its own cores. What they print appears in the order of the cases."""
    cores_per_case = max(1, cores // len(runs))
    jobs = [partial(_run_in_worker, name, partial(run, cores_per_case)) for name, run in runs.items()]
    outcomes: dict[str, _Outcome] = {}
    unprinted = deque(runs)
    try:
        with closing(run_jobs(jobs, cores, listener=print)) as finished:
            while unprinted:
                with phase("Fitting the cases") as fitting:
                    fitting.share = len(outcomes) / len(runs)
                    outcome = next(finished)
                outcomes[outcome.name] = outcome
                while unprinted and unprinted[0] in outcomes:
                    print(outcomes[unprinted.popleft()].printed, end="")
    finally:  # Some may have finished behind one that failed.
        print(*(outcomes[name].printed for name in unprinted if name in outcomes), sep="", end="")
    return {name: outcome.fit for name, outcome in outcomes.items()}


def _run_in_worker(name: str, run: Callable[[], Fit], _: Listener) -> _Outcome:
    quiet = warnings.catch_warnings(action="ignore", category=AccuracyWarning)  # A fit prints its own.
    with quiet, redirect_stdout(io.StringIO()) as printed:
        try:
            fit = run()
        except Exception as error:
            error.add_note(f"That was in the case {name}.")
            raise
    return _Outcome(name, fit, printed.getvalue())
