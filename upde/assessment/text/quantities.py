"""Numbers as a reader wants them: under their symbols, in the data's units, and with no more digits than they have."""

import math

from upde.data import Observations
from upde.data.units import unit_in
from upde.models import Quantity

_POWERS = {1: "", 2: "²", 3: "³", 4: "⁴"}

MOST_DIGITS = 6


def symbol(name: str) -> str:
    """How a scalar is printed."""
    return "κ" if name == "kappa" else name


def unit_of(data: Observations, length: int = 0, time: int = 0) -> str:
    """The unit with these powers of length and time, or nothing unless the data name each unit that it needs."""
    pairs = ((unit_in(data.axis_names[0]), length), (unit_in(data.time_name), time))
    factors = [(name, power) for name, power in pairs if power]
    if not factors or not all(name and abs(power) in _POWERS for name, power in factors):
        return ""
    above = " ".join(name + _POWERS[power] for name, power in factors if power > 0)
    below = "".join(f"/{name}{_POWERS[-power]}" for name, power in factors if power < 0)
    return above + below if above else f"per {below[1:]}"


def unit_of_quantity(data: Observations, quantity: Quantity | None) -> str:
    """The one that the user has named, or else the one that its powers give."""
    return "" if quantity is None else quantity.named or unit_of(data, quantity.length, quantity.time)


def density_unit(data: Observations) -> str:
    """Only counts give a density a unit that upde knows."""
    return unit_of(data, length=data.density_dimension or 0)


def rounded(value: float, error: float = math.inf) -> str:
    """With two significant digits, or more until the last is at most a third of the `error`."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}".replace("inf", "infinity")
    leading = math.floor(math.log10(abs(value)))
    last = min(leading - 1, math.floor(math.log10(error / 3)) if 0 < error < math.inf else leading)
    last = max(last, leading + 1 - MOST_DIGITS)
    if not -4 <= leading <= 5:
        return f"{value:.{leading - last}e}"
    return f"{round(value, -last):.{max(-last, 0)}f}"


def measured(value: float, interval: tuple[float | None, float | None] | None, unit: str = "") -> str:
    """As in `110 µm (95% interval 88 to 150)`."""
    low, high = interval or (None, None)
    if low is None or high is None:
        return f"{value:.5g} {unit}".strip()
    middle, lower, upper = (rounded(number, (high - low) / 2) for number in (value, low, high))
    return f"{middle} {unit}".strip() + f" (95% interval {lower} to {upper})"


def moment(data: Observations, time: float) -> str:
    """A time on the data's clock, as in `60 h` or `t = 60`."""
    return f"{time:g} {unit}" if (unit := unit_of(data, time=1)) else f"t = {time:g}"


def probability(p_value: float) -> str:
    """A small p-value in words. Below the rounding of a double near 1, its digits mean nothing."""
    return "p < 1e-16" if p_value < 1e-16 else f"p = {p_value:.1g}"


def percentage(share: float) -> str:
    """A share, rounded down, with enough digits to show what it lacks of the whole."""
    share = min(share, 1 - 1e-5)  # Noise can make an estimate of it reach the whole.
    digits = min(max(math.ceil(-math.log10(1 - share)) - 2, 0), 3)
    return f"{math.floor(share * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
