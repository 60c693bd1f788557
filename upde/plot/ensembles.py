"""Figures of an ensemble: independent starts, or posterior draws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from upde.assessment.result import Fit, subsample
from upde.errors import InputError
from upde.models import Model
from upde.plot.curves import axis_label, colours, estimate_of, true_curve, value_label
from upde.plot.style import COLOURS, canvas, logarithmic, styled

MAX_LINES = 200


def _counted(fit: Fit, count: int) -> str:
    if fit.labels.searching:
        return f"{count} start{'s' * (count != 1)}"
    return f"the mode and {count - 1} posterior draw{'s' * (count != 2)}"


def _selection(fit: Fit, chosen: np.ndarray, factor: float, share: float | None) -> str:
    """Which members a plot shows."""
    if not fit.labels.searching:
        return _counted(fit, len(chosen)).capitalize()
    worst = fit.ensemble.loss[chosen].max()
    likelihood = fit.objective == "likelihood"
    if share is not None:
        rule = f"the best {share:.0%}"
    elif worst > (fit.loss + np.log(factor) if likelihood else fit.loss * factor):
        rule = "as good as the best"
    else:
        rule = f"posterior ≥ best / {factor:g}" if likelihood else f"loss ≤ {factor:g} × best"
    return f"{len(chosen)} of {_counted(fit, len(fit.ensemble))}, {rule}"


def _loss_axis(fit: Fit, ax: Axes, values: np.ndarray) -> None:
    ax.set_ylabel("−log posterior" if fit.objective == "likelihood" else f"loss ({fit.objective})")
    if np.nanmin(values) > 0 and np.nanmax(values) > 5 * np.nanmin(values):
        logarithmic(ax)


@styled
def losses(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The final loss of every start, sorted. A plateau at the left shows a minimum that many starts found."""
    (figure, ax) = canvas(ax)
    record = fit.ensemble
    order = np.argsort(record.loss)
    for status, marker, colour in (("converged", "o", COLOURS["true W"]), ("max_steps", "x", COLOURS["fitted W"])):
        if (ranks := np.flatnonzero(record.status[order] == status)).size:
            ax.plot(
                ranks + 1,
                record.loss[order][ranks],
                marker,
                color=colour,
                markersize=3.5,
                label=f"{status} ({len(ranks)})",
            )
    failed = int((record.status == "failed").sum())
    _loss_axis(fit, ax, record.loss)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{fit.method}: {_counted(fit, len(record))}" + (f", of which {failed} failed" if failed > 0 else "")
    ax.set(title=title, xlabel="rank")
    ax.legend()
    return figure


@styled
def traces(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """Each start's least loss so far against the step, with the best start and the median. Draws have none."""
    (figure, ax) = canvas(ax)
    record = fit.ensemble
    alive = record.trace_loss[np.isfinite(record.loss)]
    if fit.labels.searching:
        ax.plot(record.trace_steps, alive[:MAX_LINES].T, color=COLOURS["neutral"], lw=0.5, alpha=0.35)
        ax.plot(record.trace_steps, np.median(alive, axis=0), color=COLOURS["true W"], label="median")
    ax.plot(record.trace_steps, record.trace_loss[record.best], "--", color=COLOURS["fitted W"], label=fit.labels.best)
    _loss_axis(fit, ax, alive)
    ax.set(title=f"{fit.method}: training the {fit.labels.trained}", xlabel="step", xscale="log")
    ax.legend()
    return figure


@styled
def ensemble(
    fit: Fit,
    name: str,
    truth: Model | None = None,
    *,
    factor: float = 2,
    share: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The paper's ensemble plot: the members of `fit.best_starts(factor)`, or else the best `share` of them.

    Independent starts differ where the data do not determine the function. They are no confidence band, as all saw the
    same noise. Under `gp` it shows the mode and posterior draws.
    """
    (figure, ax) = canvas(ax)
    estimate = estimate_of(fit, name)
    record = fit.ensemble
    if not estimate.learned:
        raise InputError(f"{name} is known, so the {fit.labels.members} do not differ in it.")
    chosen = fit.best_starts(factor) if share is None else record.best_share(share)
    curves = record.curves[name][chosen[:: 1 + (len(chosen) - 1) // MAX_LINES]]
    x = subsample(estimate.x.T, curves.shape[1])
    colour = colours(estimate)[1]
    if x.ndim == 2:
        judged = subsample(estimate.judged, curves.shape[1])
        line = (x[1] == x[1, np.abs(x[1] - x[1, judged].mean()).argmin()]) & judged
        x = x[0, line]
        curves = curves[:, line]
    else:
        true_curve(ax, fit, name, truth)
    lines = [np.column_stack([x, curve]) for curve in curves]
    alpha = max(0.25, len(lines) ** -0.3)
    if not fit.labels.searching:
        ax.plot(*lines.pop(0).T, "--", color="black", lw=1.4, label=fit.labels.best, zorder=3)
    look = {"colors": colour, "linestyles": "--", "linewidths": 1, "alpha": alpha}
    ax.add_collection(LineCollection(lines, label=fit.labels.members, **look))  # type: ignore[arg-type]
    ax.autoscale_view()
    ax.set(title=f"{_selection(fit, chosen, factor, share)}\n({fit.labels.caption})", xlabel=axis_label(fit, estimate))
    ax.set_ylabel(value_label(estimate))
    ax.legend()
    return figure
