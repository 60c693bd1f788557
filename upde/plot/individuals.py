"""Figures of a fit to individuals: where they were, their pair potential and its force, and their pair correlation."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from upde.assessment.estimates import Pair
from upde.assessment.result import Fit
from upde.assessment.text.quantities import unit_of
from upde.data import Observations, Profile
from upde.data.tracks import Links
from upde.errors import InputError
from upde.plot.style import COLOURS, canvas, styled, text

MAX_CONDITIONS, SHOWN_FRAMES, SHOWN_POINTS = 8, 40, 5_000
"""What one panel can tell apart."""

SHOWN_REACHES = 2.5
"""A curve is shown this many times as far as the interaction may reach. Beyond that it is flat."""


def _pair_of(fit: Fit) -> Pair:
    if fit.pair is None:
        raise InputError("That figure needs a fit to the positions or tracks of individuals.")
    return fit.pair


def _distance_label(fit: Fit) -> str:
    return f"distance ({text(unit)})" if (unit := unit_of(fit.individuals, length=1)) else "distance"


def _banded(fit: Fit, ax: Axes, curves: Callable[[Pair], tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
    """One curve with its band, or one for each condition."""
    pair = _pair_of(fit)
    shown = list(pair.per_condition.items())[:MAX_CONDITIONS] or [("fitted", pair)]
    for place, (name, of_condition) in enumerate(shown):
        colour = f"C{place}" if pair.per_condition else COLOURS["fitted W"]
        (curve, lower, upper) = curves(of_condition)
        ax.fill_between(
            of_condition.r, lower, upper, color=colour, alpha=0.18, lw=0, label=None if shown[1:] else "95% band"
        )
        ax.plot(of_condition.r, curve, color=colour, label=" " + text(name, 20))
    if pair.closest > pair.r[1]:
        ax.axvspan(0, pair.closest, color=COLOURS["neutral"], alpha=0.15, lw=0, label="not seen")
    ax.axhline(0, color=COLOURS["neutral"], lw=0.6)
    findings = [] if fit.interaction is None else [fit.interaction, *fit.interaction.per_condition.values()]
    reaches = [finding.reach_interval[1] for finding in findings if finding.reach_interval]
    ax.set(xlabel=_distance_label(fit), xlim=(0, min(pair.r[-1], SHOWN_REACHES * max(reaches, default=np.inf))))
    ax.legend()


@styled
def pair_potential(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The potential of one pair in kT, with its 95% band. Pairs are drawn to distances where it is low."""
    figure, ax = canvas(ax)
    _banded(fit, ax, lambda shown: (shown.U, shown.lower, shown.upper))
    verdict = fit.verdict.get("W")
    ax.set(title="Pair potential" + f": {verdict}" * bool(verdict), ylabel="U (kT)")
    return figure


@styled
def pair_force(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The force between two individuals, with its 95% band."""
    figure, ax = canvas(ax)
    _banded(fit, ax, lambda shown: (shown.force, shown.force_lower, shown.force_upper))
    unit = text(unit_of(fit.individuals, length=1) or "length")
    ax.set(title="Force: above 0 pushes apart", ylabel=f"−dU/dr (kT/{unit})")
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
    outcome = ": rejected" if fit.rejected else ": rough" * bool(fit.test and fit.test.rough)
    ax.set(title=f"Pair correlation{outcome}", xlabel=_distance_label(fit), ylabel="pairs / even spread's")
    ax.legend()
    return figure


@styled
def sightings(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The first snapshot on a plane, or the first frames of tracks and on a line."""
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
        places = profile.points if data.dims == 2 else np.column_stack([profile.x, frames + 1])
        if profile.tracks is None:
            ax.plot(*places[frames < count][:SHOWN_POINTS].T, ".", color=COLOURS["data"], markersize=2 * data.dims + 1)
        else:
            _trails(ax, data, profile, places, frames < count)
        before = frames.max() + 1
    shown = min(before, count)
    ax.set(title=f"The first {what}" if shown == 1 else f"The first {shown} {what}s", xlabel=text(data.axis_names[0]))
    ax.set(xlim=(data.origins[0], data.origins[0] + data.lengths[0]), ylabel=what)
    if data.dims == 2:
        ax.set(ylim=(data.origins[1], data.origins[1] + data.lengths[1]), ylabel=text(data.axis_names[1]), aspect=1)
    return figure


def _trails(ax: Axes, data: Observations, movie: Profile, places: np.ndarray, shown: np.ndarray) -> None:
    """Each step that does not cross the seam, in the colour of its track."""
    links = Links.of(movie)
    ends = np.stack([places[links.order[:-1]], places[links.order[1:]]], axis=1)
    short = (np.abs(np.diff(movie.points[links.order], axis=0)) < np.array(data.lengths) / 2).all(1)
    drawn = np.flatnonzero((np.diff(links.tracks) == 0) & shown[links.order[1:]] & short)[: 10 * SHOWN_POINTS]
    colours = [f"C{track % 9}" for track in links.tracks[drawn]]
    ax.add_collection(LineCollection(list(ends[drawn]), colors=colours, linewidths=0.7))
    ax.autoscale_view()
