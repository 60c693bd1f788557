"""Figures of a fit's answer: its functions, their Fourier modes, and the data beside the fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from upde.assessment.result import Fit
from upde.assessment.trust.predictions import Prediction, predictions
from upde.errors import InputError, require_count
from upde.models import Model
from upde.plot.curves import axis_label, colours, estimate_of, first_axis, mark_coverage, true_curve, value_label
from upde.plot.ensembles import ensemble, losses
from upde.plot.individuals import pair_correlation, pair_force, pair_potential, sightings
from upde.plot.maps import band_map, draw_map, has_band_map
from upde.plot.movement import squared_displacement, velocity_correlation
from upde.plot.readings import reading_panels, readings
from upde.plot.style import COLOURS, canvas, evenly, heat_map, logarithmic, panels, styled, text

SHOWN_PROFILES, SHOWN_READINGS = 12, 3


@styled
def function(fit: Fit, name: str, truth: Model | None = None, *, ax: Axes | None = None) -> Figure:
    """One function as the equation feels it, with its 95% band, its verdict, and the truth if given."""
    (figure, ax) = canvas(ax)
    estimate = estimate_of(fit, name)
    whose = f" under {text(next(iter(estimate.per_condition)), 20)}" if estimate.per_condition else ""
    ax.set_title(f"{estimate.label}{whose}: {estimate.verdict or ('no verdict' if estimate.learned else 'known')}")
    if estimate.x.ndim == 2:
        draw_map(ax, fit, estimate, estimate.effective)
        return figure
    _curve(ax, fit, name, truth, slice(None))
    return figure


def _curve(ax: Axes, fit: Fit, name: str, truth: Model | None, line: slice | np.ndarray) -> None:
    estimate = fit.functions[name]
    x = first_axis(estimate)[line]
    colour = colours(estimate)[1]
    true_curve(ax, fit, name, truth, line)
    if estimate.lower is not None and estimate.upper is not None:
        ax.fill_between(x, estimate.lower[line], estimate.upper[line], color=colour, alpha=0.18, lw=0, label="95% band")
    ax.plot(x, estimate.effective[line], "--", color=colour, label="fitted")
    mark_coverage(ax, estimate, *(edge for edge in (estimate.lower, estimate.upper) if edge is not None))
    ax.set(xlabel=axis_label(fit, estimate), ylabel=value_label(estimate))
    ax.legend()


@styled
def functions(fit: Fit, truth: Model | None = None) -> Figure:
    """`function` for each learned one, or for all if none is."""
    names = list(fit.verdict or fit.functions)
    if not names:
        raise InputError("This model has no functions to draw.")
    figure, axes = panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        function(fit, name, truth, ax=ax)
    return figure


@styled
def spectrum(fit: Fit, name: str, *, ax: Axes | None = None) -> Figure:
    """The verdict mode by mode: each Fourier mode's amplitude and uncertainty, and whether the data see it."""
    (figure, ax) = canvas(ax)
    estimate = estimate_of(fit, name)
    modes = estimate.modes
    colour = colours(estimate)[1]
    if modes is None:
        values = estimate.effective.reshape(estimate.shape)
        amplitude = (
            2**0.5 * np.abs(np.fft.rfft(values, norm="forward")).reshape(-1, values.shape[-1] // 2 + 1).mean(0)[1:17]
        )
        ax.bar(np.arange(len(amplitude)) + 1, amplitude, color=colour)
    else:
        amplitude = modes.amplitude
        k = np.arange(len(modes.amplitude)) + 1
        if (seen := modes.determined).any():
            ax.bar(k[seen], amplitude[seen], color=colour, label="seen by the data")
        if not seen.all():
            ax.bar(k[~seen], amplitude[~seen], color="white", edgecolor=colour, hatch="////", label="guessed")
        ax.plot(k, modes.uncertainty, "_", color="black", markersize=9, label="95% uncertainty")
        ax.legend()
    if amplitude.max() > 0:
        logarithmic(ax, bottom=max(1e-5 * amplitude.max(), 0.3 * amplitude.min()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title=f"Fourier modes of {estimate.label}", xlabel="mode", ylabel="RMS amplitude")
    return figure


def shown(fit: Fit, count: int) -> list[Prediction]:
    """Up to `count` of the profiles, evenly spread over them."""
    return evenly(predictions(fit), count)


@styled
def profile(fit: Fit, which: int | Prediction = 0) -> Figure:
    """One profile against the fit, with the residuals in units of the noise."""
    if not isinstance(which, Prediction):
        require_count("The profile's index", which, -len(fit.data), len(fit.data) - 1)
    prediction = which if isinstance(which, Prediction) else predictions(fit)[which]
    residuals = (prediction.kept - prediction.expected) / prediction.noise
    if prediction.times is not None:
        return _with_residuals_in_time(fit, prediction, residuals)
    names = [text(name) for name in fit.data.axis_names]
    if prediction.x.ndim == 2:
        figure, axes = panels(3, columns=1)
        for ax, title, values in zip(
            axes, ("data", "fit", "residual / noise"), (prediction.kept, prediction.expected, residuals), strict=True
        ):
            heat_map(ax, prediction.x, values, signed=values is residuals)
            ax.set(title=f"{text(prediction.name)}: {title}", xlabel=names[0], ylabel=names[1])
        return figure
    figure = Figure(figsize=(3.9, 3.2))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1.2))
    top.plot(prediction.x, prediction.kept, ".", color=COLOURS["data"], markersize=4, label="data")
    top.plot(fit.grid.x.cpu(), prediction.curve, "--", color=COLOURS["fitted state"], label="fit")
    _mark_outliers(top, prediction)
    top.set(title=text(prediction.name), ylabel=fit.data.value_label)
    top.legend()
    bottom.axhline(0, color=COLOURS["neutral"], lw=0.6)
    bottom.plot(prediction.x, residuals, ".", color=COLOURS["neutral"], markersize=3)
    bottom.set(xlabel=names[0], ylabel="residual\n/ noise")
    return figure


def _with_residuals_in_time(fit: Fit, prediction: Prediction, residuals: np.ndarray) -> Figure:
    figure = Figure(figsize=(3.9, 3.8))
    top, bottom = figure.subplots(2, height_ratios=(3, 1.2))
    readings(fit, prediction, ax=top)
    bottom.axhline(0, color=COLOURS["neutral"], lw=0.6)
    bottom.plot(prediction.times, residuals, ".", color=COLOURS["neutral"], markersize=3)
    bottom.set(xlabel=text(fit.data.time_name), ylabel="residual\n/ noise")
    return figure


def _mark_outliers(ax: Axes, prediction: Prediction) -> None:
    """One that lies beyond the axis is drawn at its end."""
    if prediction.outliers.any():
        values = prediction.observed[prediction.outliers].clip(*ax.get_ylim())
        ax.plot(prediction.x[prediction.outliers], values, "x", color="black", markersize=5, label="outlier")


def _all_profiles(fit: Fit, ax: Axes) -> None:
    chosen = shown(fit, SHOWN_PROFILES)
    for i, prediction in enumerate(chosen):
        ax.plot(prediction.x, prediction.kept, ".", color=COLOURS["data"], markersize=3.5, label=None if i else "data")
        ax.plot(
            fit.grid.x.cpu(), prediction.curve, "--", color=COLOURS["fitted state"], lw=1.1, label=None if i else "fit"
        )
    some = f" ({len(chosen)} of {len(fit.data)})" if len(chosen) < len(fit.data) else ""
    rejected = ": rejected" if fit.rejected else ": rough" * bool(fit.test and fit.test.rough)
    ax.set(title=f"Data and fit{some}{rejected}", xlabel=text(fit.data.axis_names[0]), ylabel=fit.data.value_label)
    ax.legend()


@styled
def sections(fit: Fit, name: str, truth: Model | None = None, *, ax: Axes | None = None) -> Figure:
    """A function of two arguments with its band, along the first through the middle of what is seen of the second."""
    (figure, ax) = canvas(ax)
    estimate = estimate_of(fit, name)
    second = estimate.x[:, 1]
    middle = np.sort(second[estimate.judged])[estimate.judged.sum() // 2]
    _curve(ax, fit, name, truth, (second == middle) & estimate.judged)
    where = f"at {text(estimate.second_argument)} = {middle:.3g}" if estimate.second_argument else "through the middle"
    ax.set_title(f"{estimate.label} {where}")
    return figure


@styled
def overview(fit: Fit, truth: Model | None = None) -> Figure:
    """The data with the fit, the learned functions, and the sorted losses of all starts or else the draws."""
    if fit.data.of_individuals:
        return _overview_of_individuals(fit, truth)
    names = list(fit.verdict or fit.functions)
    drawings = _data_panels(fit)
    drawings += [partial(function, fit, name, truth) for name in names]
    for name in (name for name in names if fit.functions[name].x.ndim == 2):
        has_map = has_band_map(fit.functions[name])
        drawings.append(partial(band_map, fit, name) if has_map else partial(sections, fit, name, truth))
    drawings.append(partial(losses, fit) if fit.labels.searching else partial(ensemble, fit, names[0], truth))
    figure, axes = panels(len(drawings), 2 if len(drawings) == 4 else 3)
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    return figure


def _data_panels(fit: Fit) -> list[Callable[..., Any]]:
    """Each takes `ax`."""
    if fit.readings is not None:
        return evenly(list(reading_panels(fit).values()), SHOWN_READINGS)
    if fit.data.dims == 1:
        return [partial(_all_profiles, fit)]
    return [partial(_image, image, kind) for kind in ("kept", "expected") for image in shown(fit, 3)]


def _image(image: Prediction, kind: str, ax: Axes) -> None:
    heat_map(ax, image.x, getattr(image, kind))
    ax.set_title(f"{text(image.name)}: {'data' if kind == 'kept' else 'fit'}")


def _overview_of_individuals(fit: Fit, truth: Model | None) -> Figure:
    of_tracks = [squared_displacement, velocity_correlation] * bool(fit.movement)
    of_pairs = [pair_correlation, *[pair_potential, pair_force] * bool(fit.interactions)]
    drawings = [partial(draw, fit) for draw in (sightings, *of_tracks, *of_pairs)]
    drawings += [partial(function, fit, name, truth) for name in fit.verdict if fit.pair_of(name) is None]
    figure, axes = panels(len(drawings), 2 if len(drawings) == 4 else 3)
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    return figure


@styled
def side_by_side(fits: Mapping[str, tuple[Fit, Model | None]], columns: int = 3) -> Figure:
    """The learned functions of several fits, each with its truth, under their names."""
    entries = [(case, fit, truth, name) for case, (fit, truth) in fits.items() for name in fit.verdict or fit.functions]
    figure, axes = panels(len(entries) or len(fits), columns)
    if not entries:
        for (case, (fit, _)), ax in zip(fits.items(), axes, strict=True):
            losses(fit, ax=ax)
            ax.set_title(text(case))
        return figure
    for (case, fit, truth, name), ax in zip(entries, axes, strict=True):
        function(fit, name, truth, ax=ax)
        error = None if truth is None else fit.errors(truth).get(name)
        ax.set_title(
            f"{text(case)} ({fit.method})\n{ax.get_title('left')}{'' if error is None else f', error {error:.1%}'}"
        )
    return figure
