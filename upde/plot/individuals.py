"""Figures of a fit to individuals: where they were, their pair potential and its force, and their pair correlation."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from operator import attrgetter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from upde.assessment.estimates import Pair
from upde.assessment.result import Fit
from upde.assessment.text.individuals import between
from upde.assessment.text.quantities import unit_of
from upde.data import Observations, Profile
from upde.data.outlines import Raster
from upde.data.tracks import Links
from upde.errors import InputError
from upde.plot.style import COLOURS, canvas, panels, styled, text

MAX_CURVES, SHOWN_FRAMES, SHOWN_POINTS = 8, 40, 5_000
"""What one panel can tell apart."""

FULL_PANELS = 2.5
"""A matrix of more types is as wide as so many panels."""

SHOWN_REACHES = 2.5
"""A curve is shown this many times as far as the interaction reaches, and at least as far as it may reach."""


def _pair_of(fit: Fit) -> Pair:
    if fit.pair is None:
        raise InputError("That figure needs a fit to the positions or tracks of individuals.")
    return fit.pair


def _distance_label(fit: Fit) -> str:
    return f"distance ({text(unit)})" if (unit := unit_of(fit.individuals, length=1)) else "distance"


def _banded(fit: Fit, ax: Axes, shown: Mapping[str, Pair], curves: Callable[[Pair], Sequence[np.ndarray]]) -> None:
    """Each of the `shown` pairs' curve with its band, under its name."""
    for place, (name, pair) in enumerate(shown.items()):
        colour = f"C{place + len(fit.individuals.type_names)}" if len(shown) > 1 else COLOURS["fitted W"]
        curve, lower, upper = curves(pair)
        ax.fill_between(pair.r, lower, upper, color=colour, alpha=0.18, lw=0, label="95% band" * (len(shown) == 1))
        ax.plot(pair.r, curve, color=colour, label=" " + text(name, 30))
    r, closest = _pair_of(fit).r, min(pair.closest for pair in shown.values())
    if closest > r[1]:
        ax.axvspan(0, closest, color=COLOURS["neutral"], alpha=0.15, lw=0, label="not seen")
    ax.axhline(0, color=COLOURS["neutral"], lw=0.6)
    findings = [one for found in fit.interactions.values() for one in (found, *found.per_condition.values())]
    reaches = [
        max(SHOWN_REACHES * one.reach, one.reach_interval[1]) for one in findings if one.reach and one.reach_interval
    ]
    ax.set(xlabel=_distance_label(fit), xlim=(0, min(r[-1], max(reaches, default=np.inf))))


def _by_condition(pair: Pair) -> dict[str, Pair]:
    return dict(list(pair.per_condition.items())[:MAX_CURVES]) or {"fitted": pair}


def _in_one_panel(fit: Fit) -> dict[str, Pair]:
    """One for each condition, or else for each kernel of the types, with the detected ones first."""
    if not _pair_of(fit).types:
        return _by_condition(_pair_of(fit))
    pairs = [pair for pair in fit.pairs if pair is fit.pair_of(pair.kernel) and pair.kernel in fit.interactions]
    pairs.sort(key=lambda pair: not fit.interactions[pair.kernel].detected)
    return {between(fit, pair): pair for pair in pairs[:MAX_CURVES] or fit.pairs[:1]}


@styled
def pair_potential(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The potential of one pair in kT, with its 95% band. Pairs are drawn to distances where it is low."""
    figure, ax = canvas(ax)
    _banded(fit, ax, _in_one_panel(fit), attrgetter("U", "lower", "upper"))
    verdict = fit.verdict.get("W")
    ax.set(title="Pair potential" + f": {verdict}" * bool(verdict), ylabel="U (kT)")
    ax.legend()
    return figure


@styled
def pair_matrix(fit: Fit) -> Figure:
    """The potential that the type of each row feels from the type of each column, all on one scale."""
    if not _pair_of(fit).types:
        raise InputError("That figure needs individuals of several types. Name their column with `type` in upde.read.")
    names = fit.individuals.type_names
    pairs = {pair.types: pair for pair in fit.pairs}
    figure, axes = panels(len(names) ** 2, len(names))
    figure.set_size_inches(figure.get_size_inches() * min(1, FULL_PANELS / len(names)))
    for (own, other), ax in zip(product(names, repeat=2), axes, strict=True):
        ax.sharex(axes[0])
        ax.sharey(axes[0])
        outcome = "too few pairs"
        if pair := pairs.get((own, other)):
            _banded(fit, ax, _by_condition(pair), attrgetter("U", "lower", "upper"))
            outcome = fit.interactions[pair.kernel].kind if pair.kernel in fit.interactions else "given"
        ax.set_title(f"What {text(own, 14)} feels from {text(other, 14)}\n{outcome}")
        ax.set(ylabel="U (kT)", xlabel=_distance_label(fit))
        ax.label_outer()
    next(ax for ax in axes if ax.has_data()).legend()
    return figure


@styled
def pair_force(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The force between two individuals, with its 95% band."""
    figure, ax = canvas(ax)
    _banded(fit, ax, _in_one_panel(fit), attrgetter("force", "force_lower", "force_upper"))
    unit = text(unit_of(fit.individuals, length=1) or "length")
    ax.set(title="Force: above 0 pushes apart", ylabel=f"−dU/dr (kT/{unit})")
    ax.legend()
    return figure


@styled
def pair_correlation(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The pairs at each distance as a multiple of an even spread's: observed, and by the fitted model."""
    _pair_of(fit)
    (figure, ax) = canvas(ax)
    found = fit.correlation
    colour = COLOURS["fitted state"]
    assert found is not None
    lower, upper = (found.expected + sign * 2 * found.error for sign in (-1, 1))
    ax.fill_between(found.r, lower.clip(min=0), upper, color=colour, alpha=0.15, lw=0, label="± 2 standard errors")
    ax.plot(found.r, found.expected, "--", color=colour, label="model at equilibrium")
    ax.plot(found.r, found.observed, "o", color=COLOURS["data"], markersize=3.5, label="data")
    ax.axhline(1, color=COLOURS["neutral"], lw=0.6)
    outcome = ": the fit is rejected" if fit.rejected else ": the fit is rough" * bool(fit.test and fit.test.rough)
    ax.set(title=f"Pair correlation{outcome}", xlabel=_distance_label(fit), ylabel="pairs / even spread's")
    ax.legend()
    return figure


@styled
def sightings(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The first snapshot on a plane, or the first frames of tracks and on a line. Space is seen from above."""
    (figure, ax) = canvas(ax)
    data = fit.individuals
    if data.kind == "positions":  # Snapshots of a line are stacked. Those of a plane would hide each other.
        count = SHOWN_FRAMES if data.dims == 1 else 1
        what = "snapshot"
        profiles = data.profiles[:count]
    else:
        what = "frame"
        profiles = data.profiles[:1]
        count = SHOWN_FRAMES
    before = 0
    for profile in profiles:
        frames = np.unique(profile.frame_times, return_inverse=True)[1] + before
        places = profile.points[:, :2] if data.dims > 1 else np.column_stack([profile.x, frames + 1])
        if profile.tracks is None:
            rows = np.flatnonzero(frames < count)[:SHOWN_POINTS]
            colours = _colours_of_types(data, profile, rows) or COLOURS["data"]
            ax.scatter(places[rows, 0], places[rows, 1], c=colours, s=(data.dims + 1) ** 2, linewidths=0)
        else:
            _trails(ax, data, profile, places, frames < count)
        before = frames.max() + 1
    shown = min(before, count)
    ax.set(title=f"The first {what}" if shown == 1 else f"The first {shown} {what}s", xlabel=text(data.axis_names[0]))
    ax.set(xlim=(data.origins[0], data.origins[0] + data.lengths[0]), ylabel=what)
    if data.windows:
        centres = Raster(np.array(data.origins), np.array(data.lengths)).centres
        outside = ~data.windows[profiles[0].window or 0]
        ax.contourf(*np.moveaxis(centres, -1, 0), outside, levels=[0.5, 1.5], colors=COLOURS["neutral"], alpha=0.2)
    if data.type_names:
        keys = [Patch(color=f"C{place}", label=" " + text(name, 20)) for place, name in enumerate(data.type_names)]
        ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    if data.dims > 1:
        ax.set(ylim=(data.origins[1], data.origins[1] + data.lengths[1]), ylabel=text(data.axis_names[1]), aspect=1)
    return figure


def _colours_of_types(data: Observations, view: Profile, rows: np.ndarray) -> list[str]:
    return [] if view.types is None else [f"C{place}" for place in np.searchsorted(data.type_names, view.types[rows])]


def _trails(ax: Axes, data: Observations, movie: Profile, places: np.ndarray, shown: np.ndarray) -> None:
    """Each step that does not cross the seam, in the colour of its type, or else of its track."""
    links = Links.of(movie)
    ends = np.stack([places[links.order[:-1]], places[links.order[1:]]], axis=1)
    short = (np.abs(np.diff(movie.points[links.order], axis=0)) < np.array(data.lengths) / 2).all(1)
    drawn = np.flatnonzero((np.diff(links.tracks) == 0) & shown[links.order[1:]] & short)[: 10 * SHOWN_POINTS]
    colours = _colours_of_types(data, movie, links.order[drawn]) or [f"C{track % 9}" for track in links.tracks[drawn]]
    ax.add_collection(LineCollection(list(ends[drawn]), colors=colours, linewidths=0.7))
    ax.autoscale_view()
