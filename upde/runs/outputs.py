"""Everything that a finished fit leaves in its folder."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from upde.assessment.outlook.forecasts import require_forecast
from upde.assessment.result import Fit
from upde.errors import InputError
from upde.holdout import HoldOut
from upde.models import Model
from upde.numerics.isolation import isolated
from upde.plot.fits import overview, side_by_side
from upde.plot.style import png, rendered
from upde.progress import phase
from upde.runs.analysis import Analysis, analyse
from upde.runs.figures import require_figure_format, write_figure
from upde.runs.files import user_path, write_bytes
from upde.runs.folder import claim
from upde.runs.gallery import Exhibit, gallery
from upde.runs.report import Picture, cases_report, fit_report
from upde.runs.store import write_fit
from upde.runs.summary import fit_summary, states_summary, write_summary
from upde.runs.sweeps import Run, finished_runs, ranking, write_runs
from upde.runs.tables import write_fit_tables, write_forecasts, write_states
from upde.text import utf8

REPORT_DPI = 150
"""A panel is about 600 pixels wide, which is sharp on a phone."""


def save(
    fit: Fit,
    folder: str | os.PathLike,
    *,
    truth: Model | None = None,
    states: bool = True,
    until: float | None = None,
    holdout: HoldOut | None = None,
    figures: str = "png",
) -> Path:
    """Write a fit, its tables, its figures and `report.html` into a new folder, which `upde.load` opens.

    With `states`, this first searches for the fitted model's steady states. With `until`, it forecasts each series to
    that time. A `holdout` joins the report. `figures` is png, pdf or svg. A folder that holds anything is refused.
    """
    if fit.equation is None:
        raise InputError("Saving needs the fit's equation. Pass it to upde.load as `model`.")
    require_figure_format(figures)
    if until is not None:
        require_forecast(fit.data, fit.model.components, until)
    with claim(user_path(folder), {"command": "upde.save"}) as path:
        write_estimate(path, fit, truth, figures)
        reports = Reports(path, truth, figures)
        reports.begin(fit)
        reports.finish(replace(analyse(fit, states=states, until=until), holdout=holdout))
    return path


@isolated()
@phase("Writing the fit")
def write_estimate(folder: Path, fit: Fit, truth: Model | None, figures: str | None) -> None:
    """The fit itself. It comes first, so that it survives whatever happens later. No `figures` means no pictures."""
    write_fit(folder, fit)
    write_fit_tables(folder, fit, truth)
    if figures is not None:
        write_figure(folder / "overview", overview(fit, truth), figures)


@dataclass
class Reports:
    """A fit's report, once before the analysis and again after it. No `figures` means no report."""

    folder: Path
    truth: Model | None
    figures: str | None
    command: str | None = None
    _pictures: dict[tuple[str, str], Picture] = field(default_factory=dict)
    """By name and description, so that each is drawn once."""

    def begin(self, fit: Fit) -> None:
        """The report on the fit alone. The run counts as unfinished from here on."""
        (self.folder / "summary.json").unlink(missing_ok=True)
        self._report(Analysis(fit, early=True))

    def finish(self, analysis: Analysis) -> None:
        """All the rest, with the summary last."""
        summary = fit_summary(analysis.fit, self.truth)
        summary["experiments"] = [asdict(experiment) for experiment in analysis.advice]
        summary["holdout"] = analysis.holdout and asdict(analysis.holdout)
        if analysis.forecasts:
            write_forecasts(self.folder, analysis.forecasts)
        if analysis.comparison is not None:
            write_states(self.folder, analysis.comparison.states, analysis.fit.model.species)
            summary["states"] = states_summary(analysis.comparison.states)
        self._report(analysis)
        write_summary(self.folder, summary)

    @isolated()
    def _report(self, analysis: Analysis) -> None:
        if self.figures is None:
            return
        with phase("Drawing the report") as drawing:
            exhibits = {(exhibit.name, exhibit.description): exhibit for exhibit in gallery(analysis, self.truth)}
            for key, exhibit in exhibits.items():
                if key not in self._pictures:
                    self._pictures[key] = _picture(exhibit, self.folder, self.figures)
                drawing.share = len(self._pictures.keys() & exhibits.keys()) / len(exhibits)
            pictures = [self._pictures[key] for key in exhibits]
            write_bytes(self.folder / "report.html", utf8(fit_report(analysis, self.truth, pictures, self.command)))


def _picture(exhibit: Exhibit, folder: Path, kind: str) -> Picture:
    """Draw it, and write it in this kind of file."""
    content = png(figure := exhibit.draw(), REPORT_DPI)
    write_bytes(folder / "figures" / f"{exhibit.name}.{kind}", content if kind == "png" else rendered(figure, kind))
    return Picture(exhibit.section, exhibit.description, content)


@phase("Comparing the cases")
def write_cases(
    folder: Path, fits: Mapping[str, tuple[Fit, Model | None]], command: str, figures: str | None
) -> list[Run]:
    """The outputs of a run with several cases, beside the cases' own folders. Returns the rows of its table."""
    runs = list(finished_runs(folder, folder))
    across = write_runs(folder, runs, figures)
    if figures is not None and across is not None:
        count = sum(len(fit.verdict or fit.functions) for fit, _ in fits.values())
        functions = side_by_side(fits, 2 if count <= 6 and count % 2 == 0 else 3 if count == 3 else 4)
        pictures = [
            Picture("cases", "The results of all cases", across),
            Picture(
                "cases", "The learned functions of all cases", write_figure(folder / "overview", functions, figures)
            ),
        ]
        write_bytes(folder / "report.html", utf8(cases_report(fits, ranking(runs), pictures, command)))
    write_summary(folder, {"cases": list(fits), "fit_cpu_seconds": sum(fit.cpu_seconds for fit, _ in fits.values())})
    return runs
