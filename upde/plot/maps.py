"""Maps of a function of two arguments, and of its band, over the pairs that the data cover."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.assessment.estimates import Estimate
from upde.assessment.result import Fit
from upde.plot.curves import axis_label, estimate_of
from upde.plot.style import canvas, heat_map, styled


def draw_map(ax: Axes, fit: Fit, estimate: Estimate, values: np.ndarray) -> None:
    """Values at the estimate's points. Those that the data do not cover stay blank."""
    if estimate.seen is None:
        heat_map(ax, estimate.x, values, signed=True)
    else:
        shown = np.where(estimate.seen, values, np.nan)
        heat_map(ax, estimate.x, shown, signed=bool(np.nanmin(shown) < 0 < np.nanmax(shown)))
        ax.set_aspect("auto")
        ax.set_facecolor("0.9")
    ax.set(xlabel=axis_label(fit, estimate), ylabel=axis_label(fit, estimate, 1))


@styled
def band_map(fit: Fit, name: str, *, ax: Axes | None = None) -> Figure:
    """The half-width of the 95% band of a function of two arguments."""
    figure, ax = canvas(ax)
    estimate = estimate_of(fit, name)
    assert estimate.lower is not None
    assert estimate.upper is not None
    draw_map(ax, fit, estimate, (estimate.upper - estimate.lower) / 2)
    ax.set_title(f"± of {estimate.label} (95%){'' if estimate.judged.all() else '; grey: few data'}")
    return figure


def has_band_map(estimate: Estimate) -> bool:
    """Whether it is a function of two arguments, with a band."""
    return estimate.seen is not None and estimate.lower is not None
