"""The units that titles and cells state. Pint converts them, and is imported only where two of them differ."""

import re
from functools import cache
from typing import Any

import numpy as np

from upde.errors import InputError

LENGTHS = (
    r"[nuµμmck]?m|microns?|(?:nano|micro|milli|centi|kilo)?met(?:er|re)s?|inch(?:es)?|px|pixels?"
    r"|deg(?:rees)?|°|rad(?:ians)?"
)
_TIMES = r"m?s|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|years?|frames?"
_UNIT = re.compile(rf"[ _/(\[]({LENGTHS}|{_TIMES})\s*[)\]]?\s*$", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]+)[)\]]\s*$")

_UNCALIBRATED = {"px": "pixel", "pixel": "pixel", "pixels": "pixel", "frame": "frame", "frames": "frame"}
"""These only count. Pint would take a pixel for that of a screen."""


def unit_in(title: str) -> str:
    """The unit of length or time that a column's title names, as in `Position (µm)` or `time_h`, or else nothing."""
    found = _UNIT.search(title)
    return "" if found is None else found[1]


def in_brackets(title: str) -> str:
    """What a title has in brackets at its end."""
    found = _IN_BRACKETS.search(title)
    return "" if found is None else found[1].strip()


def stated_unit(title: str) -> str:
    """Like `unit_in`, but the title may be the unit itself, and anything in brackets at its end counts as one."""
    return unit_in(f" {title}") or in_brackets(title)


def is_calibrated(title: str) -> bool:
    """Whether a title names a physical unit, and not pixels or frames."""
    unit = unit_in(title).casefold()
    return bool(unit) and unit not in _UNCALIBRATED


def is_duration(title: str) -> bool:
    """Whether a title names a physical unit of time."""
    is_rate = "/" in in_brackets(title)
    return is_calibrated(title) and not is_rate and not re.fullmatch(LENGTHS, unit_in(title), re.IGNORECASE)


@cache
def _registry() -> Any:
    from pint import UnitRegistry

    registry: Any = UnitRegistry()
    registry.define("@alias week = wk")
    return registry


@cache
def factor(unit: str, target: str) -> float | None:
    """What turns numbers in `unit` into numbers in `target`, or None if nothing does."""
    names = [_UNCALIBRATED.get(name.casefold(), name.casefold()) for name in (unit, target)]
    if names[0] == names[1]:
        return 1.0
    if not all(name == "°" or name.isalpha() for name in names) or set(names) & set(_UNCALIBRATED):
        return None
    from pint import PintError

    try:
        return float(_registry().Quantity(1.0, names[0]).m_as(names[1]))
    except (PintError, ValueError):
        return None


def required_factor(unit: str, target: str, what: str) -> float:
    """Like `factor`, but it refuses units that cannot be reconciled. `what` names the two things that have them."""
    if (found := factor(unit, target)) is None:
        first, second = (repr(name) if name else "no stated unit" for name in (target, unit))
        raise InputError(
            f"{what} are in {first} and in {second}, which cannot be converted. "
            "Give each a unit by its English name or its symbol, as in 'x (µm)', 'time (h)' or 'time (days)'."
        )
    return found


def converted(values: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """The products to 13 digits of the largest, so that 720 min are the same time as 12 h in another file."""
    products = values * factors
    largest = np.nanmax(np.abs(products), initial=0)
    return products.round(12 - int(np.floor(np.log10(largest)))) if largest else products
