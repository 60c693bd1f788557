"""What every figure of a function shares: its colours, its axis, and the truth."""

import numpy as np
from matplotlib.axes import Axes

from upde.assessment.estimates import Estimate
from upde.assessment.result import Fit
from upde.assessment.text.quantities import density_unit
from upde.errors import InputError
from upde.models import Model
from upde.models.probing import OTHER_ARGUMENT
from upde.plot.style import COLOURS, text


def estimate_of(fit: Fit, name: str) -> Estimate:
    """The function `name`, which must be there."""
    if name not in fit.functions:
        raise InputError(f"The fit has no function {name!r}. It has {', '.join(fit.functions)}.")
    return fit.functions[name]


def colours(estimate: Estimate) -> tuple[str, str]:
    """The true and the fitted function's colour."""
    kind = "W" if estimate.axis == "offset" else "V"
    return COLOURS[f"true {kind}"], COLOURS[f"fitted {kind}"]


def axis_label(fit: Fit, estimate: Estimate, axis: int = 0) -> str:
    """What the function depends on, in the data's words."""
    if estimate.axis != "state":
        name = text(fit.data.axis_names[axis])
        return f"offset in {name}" if estimate.axis == "offset" else name
    argument = (estimate.argument, estimate.second_argument)[axis]
    of_data = dict(zip("xy", fit.data.axis_names, strict=False)) | {"t": fit.data.time_name}
    is_density = argument in fit.equation.species_names if fit.equation else argument != OTHER_ARGUMENT
    return _with_unit(text(of_data.get(argument, argument)), density_unit(fit.data) if is_density else "")


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({text(unit)})" if unit else label


def value_label(estimate: Estimate) -> str:
    """What is drawn."""
    return _with_unit(
        estimate.label + (" − mean" if estimate.axis == "offset" or estimate.up_to_a_constant else ""), estimate.unit
    )


def first_axis(estimate: Estimate) -> np.ndarray:
    """Each point's first coordinate."""
    return estimate.x.reshape(len(estimate.x), -1)[:, 0]


def mark_coverage(ax: Axes, estimate: Estimate, *curves: np.ndarray) -> None:
    """Shade where a function of the state has few data, and let only the rest of these curves set the limits."""
    if estimate.covered is None or estimate.x.ndim > 1:
        return
    ends = estimate.x[[0, -1]]
    for end, edge, label in zip(ends, np.clip(estimate.covered, *ends), (None, "few data"), strict=True):
        ax.axvspan(end, edge, color=COLOURS["neutral"], alpha=0.15, lw=0, zorder=3, label=label)
    seen = np.concatenate([estimate.effective, [0], *(curve[..., estimate.judged].ravel() for curve in curves)])
    margin = 0.1 * np.ptp(seen) or 1
    ax.set(xlim=ends, ylim=(seen.min() - margin * (seen.min() < 0), seen.max() + margin))


def true_curve(ax: Axes, fit: Fit, name: str, truth: Model | None, line: slice | np.ndarray = slice(None)) -> None:
    """Draw the true function at the points of `line`, if there is one that is not constant."""
    if truth is not None and (true := fit.true_functions(truth).get(name)) is not None:
        estimate = fit.functions[name]
        ax.plot(first_axis(estimate)[line], true[line], color=colours(estimate)[0], lw=2.2, label="true")
