"""Figures of a fit to readings: each column beside the fit, and the species that no column shows."""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.assessment.outlook.forecasts import Forecast, series_name
from upde.assessment.result import Fit
from upde.assessment.text.quantities import moment
from upde.assessment.trust.predictions import Prediction, predictions
from upde.data.layouts.rows import MIN_POINTS
from upde.models.observing import hidden_species
from upde.plot.style import COLOURS, canvas, evenly, heat_map, legend_above, styled, text

MAX_CURVES = 5
"""What one panel can tell apart."""


def _shades(count: int) -> np.ndarray:
    return mpl.colormaps["Blues"](np.linspace(1, 0.4, count))[::-1]


def _time_label(fit: Fit, time: float) -> str:
    return moment(fit.data, float(f"{time:.3g}"))


@styled
def readings(fit: Fit, prediction: Prediction, forecast: Forecast | None = None, *, ax: Axes | None = None) -> Figure:
    """One column of one series: as profiles, as courses in time, or if scattered, against the fitted values."""
    figure, ax = canvas(ax)
    assert prediction.times is not None
    places, at_place = np.unique(np.nan_to_num(prediction.x), axis=0, return_inverse=True)
    times, at_time = np.unique(prediction.times, return_inverse=True)
    fewest_curves = len(prediction.times) / MIN_POINTS
    ax.set(title=text(prediction.name), ylabel=fit.data.value_label if len(places) > 1 else "reading")
    if np.isnan(prediction.x).all():
        ax.plot(prediction.times, prediction.observed, ".", color=COLOURS["data"], markersize=4, label="data")
        ax.plot(prediction.times, prediction.expected, "--", color=COLOURS["fitted state"], label="fit")
        ax.set_xlabel(text(fit.data.time_name))
        _forecast_in_time(ax, forecast)
    elif prediction.x.ndim == 1 and len(times) <= min(len(places), fewest_curves):
        _curves(ax, prediction, prediction.x, at_time, [_time_label(fit, time) for time in times])
        ax.set_xlabel(text(fit.data.axis_names[0]))
        _forecast_in_space(fit, ax, forecast)
    elif len(places) <= min(len(times), fewest_curves):
        labels = [f"at {', '.join(f'{x:.3g}' for x in np.ravel(place))}" for place in places]
        _curves(ax, prediction, prediction.times, at_place.ravel(), labels)
        ax.set_xlabel(text(fit.data.time_name))
    else:
        ends = [prediction.expected.min(), prediction.expected.max()]
        ax.plot(prediction.expected, prediction.observed, ".", color=COLOURS["data"], markersize=2, label="data")
        ax.plot(ends, ends, "--", color=COLOURS["fitted state"], label="equal")
        ax.set(xlabel="fitted value", ylabel="reading")
    legend_above(ax)
    return figure


def _curves(ax: Axes, prediction: Prediction, along: np.ndarray, groups: np.ndarray, labels: Sequence[str]) -> None:
    """A few `groups` of readings as dots, each with the line through its fitted values."""
    shown = evenly(range(len(labels)), MAX_CURVES)
    for colour, group in zip(_shades(len(shown)), shown, strict=True):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(along[rows])]
        ax.plot(along[rows], prediction.observed[rows], ".", color=colour, markersize=2.5)
        ax.plot(along[rows], prediction.expected[rows], color=colour, lw=1.1, label=labels[group])


def _forecast_in_time(ax: Axes, forecast: Forecast | None) -> None:
    if forecast is not None:
        colour = COLOURS["forecast"]
        if forecast.lower is not None and forecast.upper is not None:
            ax.fill_between(forecast.t, forecast.lower[:, 0], forecast.upper[:, 0], color=colour, alpha=0.22, lw=0)
        ax.plot(forecast.t, forecast.u[:, 0], "--", color=colour, label="forecast")


def _forecast_in_space(fit: Fit, ax: Axes, forecast: Forecast | None) -> None:
    if forecast is not None:
        colour = COLOURS["forecast"]
        if forecast.lower is not None and forecast.upper is not None:
            ax.fill_between(forecast.x, forecast.lower[-1], forecast.upper[-1], color=colour, alpha=0.22, lw=0)
        ax.plot(forecast.x, forecast.u[-1], "--", color=colour, label=f"{moment(fit.data, forecast.t[-1])}, forecast")


@styled
def hidden(fit: Fit, series: int, species: str, forecast: Forecast | None = None, *, ax: Axes | None = None) -> Figure:
    """A species that was not measured, as the fit has it. On a plane, only its last state is shown."""
    figure, ax = canvas(ax)
    assert fit.readings is not None
    times = fit.readings.times[series]
    states = fit.readings.states[series, :, fit.model.species_names.index(species)]
    ax.set(title=f"{text(species)}, not measured", xlabel=text(fit.data.axis_names[0]), ylabel=text(species))
    if fit.grid.dims == 2:
        heat_map(ax, fit.grid.nodes.flatten(0, 1).cpu().numpy(), states[-1])
        ax.set(title=f"{text(species)} at {_time_label(fit, times[-1])}, not measured")
        ax.set_ylabel(text(fit.data.axis_names[1]))
        return figure
    shown = evenly(range(len(times)), MAX_CURVES)
    for colour, place in zip(_shades(len(shown)), shown, strict=True):
        ax.plot(fit.grid.x.cpu(), states[place], color=colour, lw=1.1, label=_time_label(fit, times[place]))
    _forecast_in_space(fit, ax, forecast)
    legend_above(ax)
    return figure


def reading_panels(fit: Fit, forecasts: Sequence[Forecast] = ()) -> dict[str, Callable[..., Figure]]:
    """For each column and hidden species of each series, under the name of its forecast. Each takes `ax`."""
    if fit.readings is None:
        return {}
    by_name = {forecast.series: forecast for forecast in forecasts}
    count = fit.data.profiles_per_state(fit.model.components)
    unmeasured = hidden_species(fit.model, fit.data)
    found: dict[str, Callable[..., Figure]] = {}
    for place, (profile, prediction) in enumerate(zip(fit.data.profiles, predictions(fit), strict=True)):
        name = series_name(profile, profile.column)
        found[name] = partial(readings, fit, prediction, by_name.get(name))
        for species in unmeasured if place % count == count - 1 else ():
            name = series_name(profile, species)
            found[name] = partial(hidden, fit, place // count, species, by_name.get(name))
    return found
