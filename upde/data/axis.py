"""Work out the domain from the positions: their spacing, the period, the origin and a repeated end point."""

import math
from dataclasses import dataclass, replace

import numpy as np

from upde.data.observations import Profile
from upde.errors import InputError, Question

FULL_TURNS = (360.0, 2 * math.pi, 24.0)
ROUND_PERIODS = (*FULL_TURNS, math.pi, 180.0, 1.0)

PLAIN_STEP = 0.2
"""Two values that differ by this share of their profile's range do not differ by noise alone."""


@dataclass(frozen=True)
class Lattice:
    """Positions that are start + step × index, to within the rounding error `slack`."""

    start: float
    step: float
    index: np.ndarray
    slack: float

    @property
    def span(self) -> float:
        return self.step * int(self.index[-1])


def find_lattice(x: np.ndarray) -> Lattice | None:
    """The lattice of distinct, rising positions, if they fill at least half of one."""
    if len(x) < 4:
        return None
    gaps = np.diff(x)
    step = gaps[gaps < 1.5 * np.quantile(gaps, 0.25)].mean()
    if not 0 < np.ptp(x) < 4 * len(x) * step:
        return None
    index = np.r_[0, np.cumsum(np.round(gaps / step))].astype(int)
    if (np.diff(index) == 0).any() or index[-1] > 2 * len(x):
        return None
    step, start = np.polyfit(index, x, 1)
    slack = float(np.abs(x - start - step * index).max())
    rounding = _rounding(x, step) if slack > 0.02 * step else 0.0
    if slack > max(min(0.8 * rounding, 0.25 * step), 0.02 * step):
        return None
    return Lattice(float(start), float(step), index, max(slack, 1e-12 * np.ptp(x)))


def _rounding(x: np.ndarray, step: float) -> float:
    """The unit of the last digit of the largest position, whether x was cut to decimals or to significant digits."""
    decimals = next((10.0**-d for d in range(8) if np.abs(x - x.round(d)).max() < 1e-9 * step), 0.0)
    digits = next((d for d in range(3, 8) if all(float(f"{value:.{d}g}") == value for value in x)), None)
    return max(decimals, 0.0 if digits is None else 10.0 ** (math.ceil(math.log10(np.abs(x).max())) - digits))


def is_linear(y: np.ndarray, x: np.ndarray) -> bool:
    """Whether y is x in another unit."""
    both = np.isfinite(x + y)
    x, y = x[both], y[both]
    return len(x) >= 8 and np.ptp(x) > 0 and np.ptp(y) > 0 and abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-5


def _snap(value: float, candidates: tuple[float, ...], slack: float) -> float | None:
    return next((candidate for candidate in candidates if abs(value - candidate) <= 3 * slack), None)


def infer_period(lattice: Lattice, ends_equal: bool, source: str, *, cells: bool = False) -> float:
    """The span if the end point is repeated, else one step more. The centres of `cells` never repeat an end."""
    span = lattice.span
    whole = lattice.span + lattice.step
    slack = min(lattice.slack, lattice.step / 8)
    ends_equal = ends_equal and not cells
    # A symmetric profile on cell centres has equal ends too, so a round length outweighs equal ends.
    period = _snap(span, () if cells else FULL_TURNS, slack) or _snap(whole, ROUND_PERIODS, slack)
    # So do positions that start half a step above 0, or half the whole length below it.
    if period is None and ends_equal and _snap(lattice.start, (lattice.step / 2, -whole / 2), slack) is None:
        period = _snap(span, ROUND_PERIODS, slack) or _shortest(span, lattice)
    if period is None and len(lattice.index) <= lattice.index[-1]:
        text = f"{source}: some positions are missing, so x does not give the period. Set data.period."
        raise Question(text, {"period": _shortest(whole, lattice)}, likely=True)
    return _shortest(whole, lattice) if period is None else period


def _shortest(length: float, lattice: Lattice) -> float:
    """The number with the fewest digits that the rounding of x cannot tell from `length`."""
    error = 8 * lattice.slack / math.sqrt(len(lattice.index))
    rounded = (float(f"{length:.{digits}g}") for digits in range(1, 13))
    return next((value for value in rounded if abs(value - length) <= min(error, lattice.step / 4)), length)


def require_clear_end(x: np.ndarray, lines: np.ndarray, period: float, source: str) -> None:
    """Ask if x spans a round length, as with a repeated end point, and the values (lines, positions) nearly repeat."""
    span = float(np.ptp(x))
    rounded = [length for length in (math.pi, 180.0, float(f"{span:.1g}")) if abs(span - length) < 1e-4 * span]
    spreads = np.fmax.reduce(lines, axis=1) - np.fmin.reduce(lines, axis=1)
    if (np.abs(lines[:, 0] - lines[:, -1]) > PLAIN_STEP * spreads).any():
        return
    if rounded and span <= period * (1 - 1e-4) and float(f"{period:.2g}") != period and len(x) > 10:
        raise Question(
            f"{source}: is the last position the first one again (data.period={rounded[0]:.10g}), or one step short "
            f"of it (data.period={period:.10g})? If the domain is no ring, set grid.boundary=walls.",
            {"period": period},
        )


def straighten(x: np.ndarray, lattice: Lattice, period: float) -> np.ndarray:
    """Undo the rounding of x, if the lattice divides the period."""
    count = round(period / lattice.step)
    if abs(count * lattice.step - period) > 3 * lattice.slack * count / lattice.index[-1] + 1e-5 * period:
        return x
    step = period / count
    start = float(np.mean(x - step * lattice.index))
    half_steps = round((start + period / 2) / step * 2) * step / 2 - period / 2
    snapped = _snap(start, (0.0, -period / 2, half_steps), lattice.slack + 1e-6 * period)
    return (start if snapped is None else snapped) + step * lattice.index


def merge_end(profile: Profile, kind: str) -> Profile:
    """Join a last point that is the first one again. Unequal ends are averaged, or added if they are half bins."""
    first = profile.values[0]
    last = profile.values[-1]
    values = profile.values[:-1].copy()
    if np.isnan(first):
        values[0] = last
    elif first != last and not np.isnan(last):
        values[0] = first + last if kind == "counts" else (first + last) / 2
    return replace(profile.at(slice(-1)), y=values)


def check_span(low: float, high: float, period: float, source: str) -> list[str]:
    """Refuse positions that cannot be in the period's unit, and warn of those that may not be."""
    span = high - low
    if span > period * (1 + 1e-4):
        hint = " They look like degrees: use data.period=360." if period < 7 and 90 < span <= 361 else ""
        raise InputError(
            f"{source}: the positions run from {low:.6g} to {high:.6g}, more than data.period={period:.6g}.{hint}"
        )
    if period in (180, 360) and max(abs(low), abs(high)) <= 6.3 and span > 1:
        raise InputError(
            f"{source}: the positions run only from {low:.4g} to {high:.4g}, so they look like radians, but "
            f"data.period={period:g} means degrees. Use data.period={period * math.pi / 180:.10g}."
        )
    if span < period / 4:
        return [f"The positions cover only {span / period:.0%} of data.period={period:.6g}. Are the units the same?"]
    return []


def natural_origin(low: float, high: float, period: float) -> float:
    """0 or −period/2 if the positions fit there, else the lowest position."""
    fitting = (
        origin for origin in (0.0, -period / 2) if origin - 1e-4 * period <= low and high <= origin + 1.0001 * period
    )
    return next(fitting, low)


def ends_do_not_join(y: np.ndarray) -> bool:
    """Whether the step from the last value to the first is far larger than any other."""
    gap = abs(y[-1] - y[0])
    return len(y) >= 8 and bool(gap > 3 * np.abs(np.diff(y)).max() and gap > PLAIN_STEP * np.ptp(y))
