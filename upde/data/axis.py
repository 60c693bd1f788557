"""Work out the domain from the positions: their spacing, the period, the origin and a repeated end point."""

import math
from dataclasses import dataclass, replace

import numpy as np

from upde.data.observations import Profile
from upde.errors import InputError

FULL_TURNS = (360.0, 2 * math.pi, 24.0)
ROUND_PERIODS = (*FULL_TURNS, math.pi, 180.0, 1.0)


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
    index = np.r_[0, np.cumsum(np.round(gaps / step))].astype(int)
    if (np.diff(index) == 0).any() or index[-1] > 2 * len(x):
        return None
    step, start = np.polyfit(index, x, 1)
    slack = float(np.abs(x - start - step * index).max())
    digits = next((d for d in range(8) if np.abs(x - x.round(d)).max() < 1e-9 * step), None)
    rounding = 0.0 if digits is None else 0.8 * 10.0**-digits
    if slack > max(min(rounding, 0.25 * step), 0.02 * step) and not (
        len(x) > 20 and slack < 0.2 * step < 20 * rounding
    ):
        return None
    return Lattice(float(start), float(step), index, max(slack, 1e-12 * np.ptp(x)))


def _snap(value: float, candidates: tuple[float, ...], slack: float) -> float | None:
    return next((candidate for candidate in candidates if abs(value - candidate) <= 3 * slack), None)


def infer_period(lattice: Lattice, ends_equal: bool, source: str, *, cells: bool = False) -> float:
    """The span if the end point is repeated, else one step more. The centres of `cells` never repeat an end."""
    span, whole = lattice.span, lattice.span + lattice.step
    slack, ends_equal = min(lattice.slack, lattice.step / 8), ends_equal and not cells
    # A symmetric profile on cell centres has equal ends too, so a round length outweighs equal ends.
    period = _snap(span, () if cells else FULL_TURNS, slack) or _snap(whole, ROUND_PERIODS, slack)
    if period is None and ends_equal:
        period = _snap(span, ROUND_PERIODS, slack) or span
    if period is None and len(lattice.index) <= lattice.index[-1]:
        raise InputError(f"{source}: some positions are missing, so x does not give the period. Set data.period.")
    return float(f"{whole:.12g}") if period is None else period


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
    first, last = profile.values[0], profile.values[-1]
    values = profile.values[:-1].copy()
    if np.isnan(first):
        values[0] = last
    elif first != last and not np.isnan(last):
        values[0] = first + last if kind == "counts" else (first + last) / 2
    return replace(profile, x=profile.x[:-1], y=values, sigma=None if profile.sigma is None else profile.sigma[:-1])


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
    return len(y) >= 8 and bool(gap > 3 * np.abs(np.diff(y)).max() and gap > 0.2 * np.ptp(y))
