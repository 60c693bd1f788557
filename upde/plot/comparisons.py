"""Figures of a fit's conditions, side by side: their profiles, the functions that they feel, and their contrasts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from torch import Tensor

from upde.assessment.answers import most_telling
from upde.assessment.findings.finding import far_level
from upde.assessment.outlook.futures import ScenarioEvolution, central_and_band
from upde.assessment.result import Fit
from upde.assessment.text.quantities import symbol
from upde.assessment.text.statements import told_contrasts
from upde.assessment.trust.predictions import predictions
from upde.errors import InputError
from upde.plot.curves import axis_label
from upde.plot.individuals import pair_potential
from upde.plot.style import COLOURS, canvas, panels, styled, text
from upde.terms import Function, Kernel

MAX_CONDITIONS, MAX_PROFILES, MAX_CONTRASTS = 8, 4, 16
"""What one panel can tell apart: colours, the profiles of one colour, and rows."""

BELOW = 0.22
"""How far below its row a replicate's mark lies, in rows."""

WIDEST_RATIO = 100.0
"""Beyond this factor, an interval runs off its panel."""


def _shown(fit: Fit) -> list[tuple[str, list[int]]]:
    """The first conditions, each with its states."""
    found = fit.conditions
    return [(name, found.states(place).tolist()) for place, name in enumerate(found.names[:MAX_CONDITIONS])]


def _legend(name: str) -> str:
    """Matplotlib would hide a label that begins with an underscore."""
    return " " + text(name, 20)


def _titled(fit: Fit, title: str) -> str:
    count = len(fit.conditions)
    return title + (f" ({MAX_CONDITIONS} of {count} conditions)" if count > MAX_CONDITIONS else "")


@styled
def outcomes(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The steady profiles and the last snapshots, with their fits, in the colour of their condition."""
    (figure, ax) = canvas(ax)
    found = predictions(fit)
    species = fit.model.components
    earlier = {
        state
        for series in ScenarioEvolution(fit).series
        for state in range(series.states.start, series.states.stop - 1)
    }
    for place, (name, states) in enumerate(_shown(fit)):
        for i, state in enumerate([state for state in states if state not in earlier][:MAX_PROFILES]):
            prediction = found[state * species]
            colour = f"C{place}"
            ax.plot(prediction.x, prediction.kept, ".", color=colour, markersize=2.5, alpha=0.5)
            ax.plot(fit.grid.x.cpu(), prediction.curve, color=colour, lw=1.1, label=None if i else _legend(name))
    title = "Last snapshots, with their fits" if fit.data.timed else "Profiles, with their fits"
    ax.set(title=_titled(fit, title), xlabel=text(fit.data.axis_names[0]), ylabel=fit.data.value_label)
    ax.legend()
    return figure


def _line(futures: ScenarioEvolution, name: str, states: list[int]) -> tuple[np.ndarray, Tensor]:
    """The positions, and each scenario's function there under one condition. A kernel's positions are distances."""
    model = futures.fit.model
    tables = futures.tables(states)
    term = model.terms[name]
    curves = tables[name]
    assert isinstance(term, Function)
    support = term.support(model.grid)
    if name in model.amplitudes:
        curves = curves * support.field(tables[model.amplitudes[name]])
    if isinstance(term, Kernel):
        curves = curves - support.field(far_level(curves, support.nodes.norm(dim=-1)))
    if support.dims == 2:
        curves = curves[..., support.shape[1] // 2]
    x = support.axis(0)
    if isinstance(term, Kernel):
        x, curves = x[x <= 0].abs(), curves[:, x <= 0]
    return x.cpu().numpy(), curves


@styled
def effective_kernels(fit: Fit, name: str, *, ax: Axes | None = None) -> Figure:
    """One function under each condition, with 95% bands, as far as the data cover it.

    On a plane, it is a cut through the middle.
    """
    (figure, ax) = canvas(ax)
    estimate = fit.functions[name]
    futures = ScenarioEvolution(fit)
    for place, (condition, states) in enumerate(_shown(fit)):
        x, curves = _line(futures, name, states)
        if (covered := estimate.per_condition.get(condition, estimate).covered) is not None:
            seen = (covered[0] <= x) & (x <= covered[1])
            x, curves = x[seen], curves[:, seen.tolist()]
        central, lower, upper = central_and_band(curves)
        if lower is not None and upper is not None:
            ax.fill_between(x, lower, upper, color=f"C{place}", alpha=0.18, lw=0)
        ax.plot(x, central, color=f"C{place}", label=_legend(condition))
    ax.set_title(_titled(fit, f"{estimate.label}, with 95% bands"))
    ax.set(
        xlabel=axis_label(fit, estimate), ylabel=estimate.label + (f" ({text(estimate.unit)})" if estimate.unit else "")
    )
    if estimate.axis == "offset":
        ax.axhline(0, color=COLOURS["neutral"], lw=0.6)
        ax.set(xlabel=f"distance in {text(fit.data.axis_names[0])}", ylabel=f"{estimate.label} (below 0 attracts)")
    ax.legend()
    return figure


@styled
def contrasts(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """Each ratio to the reference, with its 95% interval. Those that changed are filled.

    Below it lie the replicates' own values: the condition's in its colour, and the reference's in grey.
    """
    if not fit.contrasts:
        raise InputError("This fit has no contrasts. They need something learned per_condition, and a fit with bands.")
    (figure, ax) = canvas(ax)
    shown = most_telling(told_contrasts(fit) or fit.contrasts, _conditions_with_room(fit))
    for row, contrast in enumerate(shown):
        colour = f"C{fit.conditions.names.index(contrast.condition)}"
        ax.plot(np.clip(contrast.interval, -WIDEST_RATIO, WIDEST_RATIO), [row, row], color=colour)
        marker = "x" if contrast.changed is None else "o"
        ax.plot(contrast.ratio, row, marker, color=colour, markerfacecolor=colour if contrast.changed else "white")
        for values, shade in ((contrast.reference_replicates, COLOURS["neutral"]), (contrast.replicates, colour)):
            ax.plot(values, [row + BELOW] * len(values), "|", color=shade, markersize=6)
    ax.axvline(1, color=COLOURS["neutral"], lw=0.8)
    ax.set_yticks(range(len(shown)), [f"{symbol(contrast.name)}, {text(contrast.condition, 16)}" for contrast in shown])
    count = len(told_contrasts(fit))
    some = f" ({len(shown)} of {count})" if len(shown) < count else ""
    own_values = [value for contrast in shown for value in (*contrast.replicates, *contrast.reference_replicates)]
    keys = ["filled: changed", "ticks: replicates (grey: reference)"] if own_values else ["filled: changed"]
    if any(contrast.changed is None for contrast in shown):
        keys = [*keys[: 2 * bool(own_values)], "×: single wells, no test"]
    title = f"Ratios{some}; " + "\n".join(keys)
    ax.set(title=title, xlabel=f"times {text(shown[0].reference)}, with 95% interval")
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ends = np.array([*(end for contrast in shown for end in contrast.interval), *own_values])
    if ends.min() >= 0:
        farthest = np.abs(np.log(ends.clip(1 / WIDEST_RATIO, WIDEST_RATIO))).max()
        _ratio_axis(ax, min(1.15 * np.exp(farthest), WIDEST_RATIO))
    return figure


def _conditions_with_room(fit: Fit) -> int:
    return max(1, MAX_CONTRASTS // len({contrast.name for contrast in fit.contrasts}))


def _ratio_axis(ax: Axes, factor: float) -> None:
    """Logarithmic, so that half and double look alike, and with plain numbers."""
    ax.set(xscale="log", xlim=(1 / factor, factor))
    ticks = [1] if factor > 12 else [1, 2, 5] if factor > 2 else [1, 1.25, 1.5, 2, 5, 6.7, 8]
    ax.xaxis.set_major_locator(LogLocator(subs=ticks))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def condition_panels(fit: Fit) -> dict[str, Callable[..., Figure]]:
    """The panels that have something to show, by name. Each takes `ax`."""
    if len(fit.conditions) < 2 or not (fit.contrasts or fit.conditions.named):
        return {}
    found: dict[str, Callable[..., Figure]] = {}
    if fit.data.dims == 1 and fit.pair is None and fit.fitted is not None:
        found["profiles"] = partial(outcomes, fit)
    for name in fit.functions if fit.scenarios else ():
        is_in_matrix = any(pair.types and pair.kernel == name for pair in fit.pairs)
        if {name, fit.model.amplitudes.get(name)} & set(fit.varying) and not is_in_matrix:
            found[name] = (
                partial(pair_potential, fit) if fit.pair and name == "W" else partial(effective_kernels, fit, name)
            )
    return found | ({"ratios": partial(contrasts, fit)} if fit.contrasts else {})


@styled
def conditions(fit: Fit) -> Figure:
    """The conditions side by side: their profiles, each function that differs between them, and the contrasts."""
    if not (drawings := condition_panels(fit)):
        raise InputError("This fit has no conditions to compare. Name their column with `condition` in upde.read.")
    figure, axes = panels(len(drawings), 2 if len(drawings) == 4 else 3)
    for draw, ax in zip(drawings.values(), axes, strict=True):
        draw(ax=ax)
    return figure
