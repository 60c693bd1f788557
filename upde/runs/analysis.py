"""What a run works out after its fit: the steady states, what to measure next, and forecasts."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from upde.assessment.answers import NONE_DETECTED, Experiment
from upde.assessment.comparison import Comparison, compare
from upde.assessment.design import Candidate, doses, next_measurements
from upde.assessment.forecasts import Forecast, forecast
from upde.assessment.result import Fit
from upde.errands import offer
from upde.errors import AccuracyWarning, ConvergenceError, InputError
from upde.holdout import HoldOut
from upde.numerics.isolation import isolated

SHOWN_EXPERIMENTS, SHOWN_UNSTABLE = 5, 3


@dataclass(frozen=True)
class Analysis:
    """`failures` say what was wanted and could not be had. An `early` one holds the fit alone, with more to come."""

    fit: Fit
    comparison: Comparison | None = None
    candidates: Sequence[Candidate] = ()
    forecasts: Sequence[Forecast] = ()
    holdout: HoldOut | None = None
    failures: Sequence[str] = ()
    early: bool = False

    @property
    def advice(self) -> list[Experiment]:
        """The best experiments that someone can do. All assume that the model is about right."""
        offered = () if self.fit.rejected else (*self.fit.experiments, *doses(self.fit, self.candidates))
        return sorted((own for own in offered if own.helps), key=lambda own: -own.gain)[:SHOWN_EXPERIMENTS]

    @property
    def unstable(self) -> list[Candidate]:
        """The best states that only a simulation can show."""
        return [candidate for candidate in self.candidates if candidate.unstable][:SHOWN_UNSTABLE]


def begin_analysis(fit: Fit, *, states: bool, until: float | None) -> Callable[[], Analysis]:
    """A function that finishes it. Until that is called, a second process may work on it."""
    searches = states and has_telling_states(fit)
    parts: dict[str, Callable[[], Any]] = {}
    if until is not None:
        parts["forecasts"] = partial(forecast, fit, until)
    if searches and _states_can_help(fit):
        parts["candidates"] = partial(next_measurements, fit)
    if searches:
        parts["comparison"] = partial(compare, fit)
    errands = offer([partial(_attempt, name, part) for name, part in parts.items()])

    def finish() -> Analysis:
        outcomes = {name: errand() for name, errand in zip(parts, errands, strict=True)}
        failures = [own for own in outcomes.values() if isinstance(own, str)]
        found = {name: own for name, own in outcomes.items() if not isinstance(own, str)}
        return Analysis(fit, **found, failures=list(dict.fromkeys(failures)))

    return finish


@isolated()
def _attempt(name: str, part: Callable[[], Any]) -> Any:
    """A part's result, or a sentence on its failure, which leaves the other parts."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The report lists the states'.
            return part()
    except (ConvergenceError, InputError) as error:
        return f"{'There is no forecast' if name == 'forecasts' else 'The search for steady states failed'}. {error}"


def has_telling_states(fit: Fit) -> bool:
    """Noise biases a fit without a test. A population's laws were seen in passing, and it settles beyond them.

    Individuals were not seen as states at all.
    """
    tested = fit.objective == "likelihood" or fit.test is not None
    return tested and fit.model.scales is None and fit.pair is None


def _states_can_help(fit: Fit) -> bool:
    """Those of a kernel that was not detected are the noise's."""
    banded = any(estimate.spread is not None for estimate in fit.functions.values())
    undetected = fit.interaction is not None and fit.interaction.kind == NONE_DETECTED
    return banded and fit.grid.dims == 1 and not (fit.rejected or undetected)
