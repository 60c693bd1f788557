"""Everything that a finished fit leaves in its folder."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from upde.assessment.comparison import compare
from upde.assessment.design import next_measurements
from upde.assessment.result import Fit
from upde.errors import AccuracyWarning, ConvergenceError, InputError
from upde.models import Model
from upde.numerics.threads import one_thread
from upde.plot.fits import overview, side_by_side
from upde.plot.style import png
from upde.runs.files import user_path, write_bytes
from upde.runs.folder import claim
from upde.runs.report import Analysis, cases_report, fit_report
from upde.runs.store import write_fit
from upde.runs.tables import fit_summary, states_summary, write_fit_tables, write_states, write_summary


def save(fit: Fit, folder: str | os.PathLike, *, truth: Model | None = None, states: bool = True) -> Path:
    """Write a fit, its tables, `overview.png` and `report.html` into a new folder, which `upde.load` opens.

    With `states`, this first searches for the fitted model's steady states and ranks what to measure next.
    A folder that holds anything is refused.
    """
    if fit.equation is None:
        raise InputError("Saving needs the fit's equation. Pass it to upde.load as `model`.")
    with claim(user_path(folder), {"command": "upde.save"}) as path:
        write_outputs(path, fit, truth, states=states)
    return path


def _analyse(fit: Fit) -> Analysis:
    if fit.objective != "likelihood" and fit.test is None:
        return Analysis(
            note="They were not searched for, since noise biases this fit. `python -m upde.solve run=…` does it."
        )
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The report lists them.
            comparison = compare(fit)
    except (ConvergenceError, InputError) as error:
        return Analysis(note=f"The search failed. {error}")
    banded = any(estimate.spread is not None for estimate in fit.functions.values())
    useful = banded and fit.grid.dims == 1 and not (fit.test and fit.test.rejected)
    return Analysis(comparison, next_measurements(fit) if useful else None)


@one_thread()
def write_outputs(
    folder: Path, fit: Fit, truth: Model | None, *, states: bool, pictures: bool = True, command: str | None = None
) -> Analysis:
    """The fit comes first, so that it survives whatever happens later, and the summary last."""
    write_fit(folder, fit)
    write_fit_tables(folder, fit, truth)
    if pictures:
        write_bytes(folder / "overview.png", png(overview(fit, truth)))
    analysis = _analyse(fit) if states else Analysis(note="They were not searched for, as requested.")
    summary = fit_summary(fit, truth)
    if analysis.comparison is not None:
        write_states(folder, analysis.comparison.states, fit.model.species)
        summary["states"] = states_summary(analysis.comparison.states)
    if pictures:
        write_bytes(folder / "report.html", fit_report(fit, truth, analysis, command).encode())
    write_summary(folder, summary)
    return analysis


def write_cases(folder: Path, fits: Mapping[str, tuple[Fit, Model | None]], command: str, *, pictures: bool) -> None:
    """The outputs of a run with several cases, beside the cases' own folders."""
    if pictures:
        count = sum(len(fit.verdict or fit.functions) for fit, _ in fits.values())
        picture = png(side_by_side(fits, 2 if count <= 6 and count % 2 == 0 else 3 if count == 3 else 4))
        write_bytes(folder / "overview.png", picture)
        write_bytes(folder / "report.html", cases_report(fits, picture, command).encode())
    write_summary(folder, {"cases": list(fits), "fit_cpu_seconds": sum(fit.cpu_seconds for fit, _ in fits.values())})
