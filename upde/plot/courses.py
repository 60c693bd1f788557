"""Figures of a time series: its snapshots with their fit, and its forecast."""

from collections.abc import Mapping, Sequence
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.assessment.outlook.forecasts import Forecast, series_name
from upde.assessment.result import Fit
from upde.assessment.text.quantities import moment
from upde.assessment.trust.predictions import Prediction, predictions
from upde.errors import InputError
from upde.plot.readings import reading_panels
from upde.plot.style import COLOURS, canvas, evenly, heat_map, legend_above, panels, styled, text

MAX_SNAPSHOTS, MAX_SERIES = 5, 6
"""What one panel, and one figure, can tell apart."""

Course = Sequence[tuple[float, Prediction]]


def courses(fit: Fit) -> Mapping[str, Course]:
    """Each species of each series, named as its forecast is, with its snapshots and their times."""
    found: dict[str, list[tuple[float, Prediction]]] = {}
    if not fit.data.timed:
        return found
    species = fit.model.species or ("",)
    for place, (profile, prediction) in enumerate(zip(fit.data.profiles, predictions(fit), strict=True)):
        if profile.time is not None:
            name = series_name(profile, species[place % len(species)])
            found.setdefault(name, []).append((profile.time, prediction))
    return found


@styled
def course(fit: Fit, name: str, snapshots: Course, forecast: Forecast | None, *, ax: Axes | None = None) -> Figure:
    """One series, from light to dark, and the end of its forecast. On a plane, only the last of these is shown."""
    figure, ax = canvas(ax)
    if fit.data.dims == 2:
        _last_map(fit, ax, name, snapshots, forecast)
        return figure
    shown = evenly(snapshots, MAX_SNAPSHOTS)
    for colour, (time, snapshot) in zip(
        mpl.colormaps["Blues"](np.linspace(1, 0.4, len(shown)))[::-1], shown, strict=True
    ):
        ax.plot(snapshot.x, snapshot.kept, ".", color=colour, markersize=2.5)
        ax.plot(fit.grid.x.cpu(), snapshot.curve, color=colour, lw=1.1, label=moment(fit.data, time))
    if forecast is not None:
        _forecast(fit, ax, forecast, from_start=not snapshots)
    ax.set(title=text(name), xlabel=text(fit.data.axis_names[0]), ylabel=fit.data.value_label if snapshots else "u")
    legend_above(ax)
    return figure


def _forecast(fit: Fit, ax: Axes, forecast: Forecast, *, from_start: bool) -> None:
    colour = COLOURS["forecast"]
    if from_start:
        ax.plot(forecast.x, forecast.u[0], color=COLOURS["neutral"], lw=1.1, label=moment(fit.data, forecast.t[0]))
    if forecast.lower is not None and forecast.upper is not None:
        ax.fill_between(forecast.x, forecast.lower[-1], forecast.upper[-1], color=colour, alpha=0.22, lw=0)
    ax.plot(forecast.x, forecast.u[-1], "--", color=colour, label=f"{moment(fit.data, forecast.t[-1])}, forecast")


def _last_map(fit: Fit, ax: Axes, name: str, snapshots: Course, forecast: Forecast | None) -> None:
    if forecast is None:
        (time, last) = snapshots[-1]
        what = "fit"
        heat_map(ax, last.x, last.expected)
    else:
        time = forecast.t[-1]
        what = "forecast"
        heat_map(ax, forecast.x, forecast.u[-1])
    xlabel, ylabel = map(text, fit.data.axis_names)
    ax.set(title=f"{text(name)}: {what} at {moment(fit.data, time)}", xlabel=xlabel, ylabel=ylabel)


@styled
def time_course(fit: Fit, forecasts: Sequence[Forecast] = ()) -> Figure:
    """Up to six series, each with the end of its forecast and that one's 95% band. With `forecasts`, only theirs."""
    found = courses(fit)
    by_name = {forecast.series: forecast for forecast in forecasts}
    of_readings = reading_panels(fit, forecasts)
    every = list(by_name or found or of_readings)
    if not every:
        raise InputError("This fit has no time series to draw.")
    names = evenly(every, MAX_SERIES)
    figure, axes = panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        draw = of_readings.get(name) or partial(course, fit, name, found.get(name, ()), by_name.get(name))
        draw(ax=ax)
    if len(names) < len(every):
        figure.suptitle(f"{len(names)} of {len(every)} series")
    return figure
