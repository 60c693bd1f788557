"""Profile likelihoods."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.assessment.result import Fit
from upde.assessment.text.checks import reported, title_of
from upde.assessment.text.quantities import symbol
from upde.errors import InputError
from upde.inference.profiling.profile import PLAIN_FALL, THRESHOLD
from upde.plot.style import COLOURS, canvas, styled

WIDE = 10
"""Positive values that span this factor get a logarithmic axis."""


@styled
def profile_likelihood(fit: Fit, name: str, ax: Axes | None = None) -> Figure:
    """That of one scalar, with a curve for each condition. A bar above it spans the posterior's interval."""
    profiles = [profile for profile in fit.profile_likelihoods if profile.name == name]
    if not profiles:
        raise InputError(f"This fit has no profile likelihood of {name!r}. Pass that name as profile_likelihood.")
    figure, ax = canvas(ax)
    for place, profile in enumerate(profiles):
        label = title_of(profile) if profile.condition else None
        (line,) = ax.plot(profile.values, profile.log_likelihood, ".-", label=label)
        _, low, high = reported(fit, profile)
        if low is not None and high is not None:
            height = 0.6 - 0.5 * (place + 0.5) / len(profiles)
            ax.plot([low, high], [height, height], color=line.get_color(), lw=4, alpha=0.45, solid_capstyle="butt")
    has_bars = fit.scalars[name].interval is not None
    if has_bars:
        ax.plot([], [], color=COLOURS["neutral"], lw=4, alpha=0.45, label="the posterior's interval")
    ax.axhline(-THRESHOLD, color=COLOURS["neutral"], lw=0.9, ls="--")
    least = min(profile.values[0] for profile in profiles)
    if least > 0 and max(profile.values[-1] for profile in profiles) > WIDE * least:
        ax.set_xscale("log")
    unit = fit.scalars[name].unit
    ax.set_xlabel(symbol(name) + (f" ({unit})" if unit else ""))
    ax.set_ylabel("log likelihood, less its greatest")
    ax.set_ylim(-1.25 * PLAIN_FALL, 0.7)
    ax.set_title(f"Profile likelihood of {symbol(name)}; 95% above the dashes")
    if has_bars or len(profiles) > 1:
        ax.legend(loc="lower center")
    return figure
