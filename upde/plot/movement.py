"""Figures of how tracked individuals move: their mean squared displacement and their velocity autocorrelation."""

from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.assessment.movement import LagCurve, Movement
from upde.assessment.result import Fit
from upde.assessment.text.individuals import movement_title
from upde.assessment.text.quantities import unit_of
from upde.errors import InputError
from upde.plot.style import COLOURS, canvas, styled, text

MAX_CURVES = 8
"""What one panel can tell apart."""


@styled
def squared_displacement(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The mean squared displacement against the time apart, beside that of the fitted movement without its forces."""
    figure, ax = canvas(ax)
    _against_lag(fit, ax, lambda found: found.squared_displacement)
    ax.set(title="Mean squared displacement", ylabel=_labelled("mean |Δx|²", unit_of(fit.individuals, length=2)))
    ax.set(xlim=(0, None), ylim=(0, None))
    return figure


@styled
def velocity_correlation(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The velocity autocorrelation, beside that of the fitted movement. It settles at the square of the drift."""
    figure, ax = canvas(ax)
    _against_lag(fit, ax, lambda found: found.velocity_correlation)
    ax.axhline(0, color=COLOURS["neutral"], lw=0.6)
    unit = unit_of(fit.individuals, length=2, time=-2)
    ax.set(title="Velocity autocorrelation", ylabel=_labelled("mean v(0) · v(t)", unit))
    return figure


def _against_lag(fit: Fit, ax: Axes, curve_of: Callable[[Movement], LagCurve]) -> None:
    if not fit.movement:
        raise InputError("That figure needs a fit to tracks.")
    several = len(fit.movement) > 1
    for place, found in enumerate(fit.movement[:MAX_CURVES]):
        curve = curve_of(found)
        of_data, of_fit = [f"C{place}"] * 2 if several else (COLOURS["data"], COLOURS["fitted state"])
        name = text(movement_title(fit, found).removeprefix("Movement").removeprefix(" of"), 30) or "data"
        ax.errorbar(curve.times, curve.observed, 2 * curve.error, fmt="o", ms=3, lw=0.8, color=of_data, label=name)
        ax.plot(curve.times, curve.expected, "--", color=of_fit, label=None if place else "fitted, without forces")
    ax.set_xlabel(_labelled("time apart", unit_of(fit.individuals, time=1)))
    ax.legend()


def _labelled(name: str, unit: str) -> str:
    return f"{name} ({text(unit)})" if unit else name
