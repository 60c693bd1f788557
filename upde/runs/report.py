"""report.html: one file that needs no network."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from upde import __version__, plot
from upde.assessment.comparison import Comparison
from upde.assessment.design import Candidate
from upde.assessment.result import Fit
from upde.models import Model
from upde.plot.fits import sections, shown
from upde.plot.style import png

SHOWN_PROFILES, SHOWN_CANDIDATES = 6, 5
_MEANING = {
    "identified": "The data determine {}.",
    "partial": "The data determine {} only in part.",
    "unidentified": "The data do not determine {}.",
    None: "There is no verdict on {}, as noise biases this fit.",
}


@dataclass(frozen=True)
class Analysis:
    """The fitted model's states and what to measure next, or a `note` on why they are not there."""

    comparison: Comparison | None = None
    candidates: list[Candidate] | None = None
    note: str = ""

    @property
    def advice(self) -> list[Candidate]:
        """The best candidates, and the best stable one, which is what an experiment can wait for."""
        best = (self.candidates or [])[:SHOWN_CANDIDATES]
        stable = [candidate for candidate in self.candidates or [] if not candidate.unstable]
        return best if any(not candidate.unstable for candidate in best) else best + stable[:1]


def _picture(description: str, figure: Figure | bytes) -> dict[str, str]:
    content = figure if isinstance(figure, bytes) else png(figure, 150)
    return {"alt": description, "source": "data:image/png;base64," + base64.b64encode(content).decode()}


def _render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("upde.runs"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(version=__version__, **values)


def _headline(fit: Fit) -> str:
    if fit.test and fit.test.rejected:
        return "The model does not explain these data."
    numbers = ", ".join(name.replace("kappa", "κ") for name, number in fit.scalars.items() if number.learned)
    return (
        " ".join(_MEANING[verdict].format(name) for name, verdict in fit.verdict.items()) or f"Estimates of {numbers}"
    )


def _errors(fit: Fit, truth: Model | None) -> list[str]:
    errors = {} if truth is None else fit.errors(truth)
    return [f"Against the true model, {name} is off by {100 * error:.3g}%." for name, error in errors.items()]


def fit_report(fit: Fit, truth: Model | None, analysis: Analysis, command: str | None) -> str:
    """The report on one fit."""
    functions, labels = [], fit.labels
    starts = [_picture("Sorted losses of all starts", plot.losses(fit))] if labels.searching else []
    for name in fit.verdict:
        functions.append(_picture(f"{name} with its band", plot.function(fit, name, truth)))
        if fit.functions[name].x.ndim == 2:
            functions.append(_picture(f"A cut through {name}", sections(fit, name, truth)))
        if fit.functions[name].modes is not None:
            functions.append(_picture(f"Fourier modes of {name}", plot.spectrum(fit, name)))
        share = 0.1 if len(fit.best_starts(2)) < len(fit.ensemble) / 10 else None
        starts.append(_picture(f"{name} from the {labels.members}", plot.ensemble(fit, name, truth, share=share)))
    comparison, states = analysis.comparison, []
    if comparison is not None:
        states.append(_picture("Steady states", plot.states(comparison.states, xlabel=fit.data.axis_names[0])))
    return _render(
        "fit.html",
        fit=fit,
        headline=_headline(fit),
        trusted=not (fit.test and fit.test.rejected) and set(fit.verdict.values()) == {"identified"},
        statements=[*fit.statements(), *_errors(fit, truth)],
        functions=functions,
        profiles=[
            _picture(f"{own.name}: data, fit and residuals", plot.profile(fit, own))
            for own in shown(fit, SHOWN_PROFILES)
        ],
        starts=starts,
        states=states,
        analysis=analysis,
        command=command,
    )


def cases_report(fits: Mapping[str, tuple[Fit, Model | None]], overview: bytes, command: str) -> str:
    """The report on a run with several cases."""
    cases = [
        {
            "name": name,
            "method": fit.method,
            "headline": _headline(fit),
            "lines": [*fit.statements(), *_errors(fit, truth)],
        }
        for name, (fit, truth) in fits.items()
    ]
    return _render(
        "cases.html", cases=cases, overview=_picture("The learned functions of all cases", overview), command=command
    )
