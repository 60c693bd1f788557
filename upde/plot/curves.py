"""What every figure of a function shares: its colours, its axis, and the truth."""

from matplotlib.axes import Axes

from upde.errors import InputError
from upde.inference.result import Estimate, Fit
from upde.models import Model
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
    name = text(fit.data.axis_names[axis])
    return {"offset": f"offset in {name}", "position": name, "state": "u"}[estimate.axis]


def true_curve(ax: Axes, fit: Fit, name: str, truth: Model | None) -> None:
    """Draw the true function, if there is one that is not constant."""
    if truth is not None and (true := fit.true_functions(truth).get(name)) is not None:
        ax.plot(fit.functions[name].x, true, color=colours(fit.functions[name])[0], lw=2.2, label="true")
