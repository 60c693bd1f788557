"""What a user says about how tracked individuals move, beyond their forces."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from upde.errors import InputError


class MovementSettings(NamedTuple):
    """The `persistence` time is a number, or to `learn`, or for `auto` learned if the steps show one.

    The `drift` is a velocity, or None if it is learned. A lone 0 stands for every axis.
    """

    persistence: float | str = "auto"
    drift: tuple[float, ...] | None = None

    @classmethod
    def of(cls, persistence: Any, drift: Any) -> "MovementSettings":
        """From the keys of those names. Raises `InputError` for any other value."""
        if persistence not in ("auto", "learn") and not (_is_number(persistence) and persistence >= 0):
            raise InputError(f"persistence must be auto, learn, a time, or 0 for none, not {persistence!r}.")
        if isinstance(drift, str) and drift in ("auto", "learn"):
            return cls(persistence, None)
        velocity = list(drift) if isinstance(drift, Sequence | np.ndarray) else [drift]
        if not velocity or not all(map(_is_number, velocity)):
            raise InputError(f"drift must be auto, learn, a velocity such as [0.1,0], or 0 for none, not {drift!r}.")
        return cls(persistence, tuple(map(float, velocity)))

    @property
    def stated_keys(self) -> list[str]:
        """Those that say something which only tracks can use. That there is none is true of any data."""
        keys = {"persistence": self.persistence not in ("auto", 0), "drift": any(self.drift or ())}
        return [key for key, is_stated in keys.items() if is_stated]

    def known_drift(self, dims: int) -> np.ndarray | None:
        """With an entry for each axis."""
        if self.drift is None:
            return None
        if len(self.drift) != dims and self.drift != (0,):
            raise InputError(f"drift needs one number for each of the tracks' {dims} axes, not {list(self.drift)}.")
        return np.broadcast_to(self.drift, dims).astype(float)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
