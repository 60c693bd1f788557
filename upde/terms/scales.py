"""The sizes that data have in their own units."""

import math
from collections.abc import Mapping
from typing import NamedTuple


class Scales(NamedTuple):
    """The domain's `length`, the `duration` of a series, and a `density` somewhat above all that were observed.

    An equation with a `Posing` also has the rough `sizes` of its species and its unknowns, and the `limits` of each
    free function's arguments, both by name. Its states are `positive` if they begin so, and it keeps them so.
    """

    length: float = 2 * math.pi
    duration: float = 1.0
    density: float = 1.0
    sizes: Mapping[str, float] = {}
    limits: Mapping[str, tuple[tuple[float, float], ...]] = {}
    positive: bool = False

    def typical(self, length: int = 0, time: int = 0, density: int = 0) -> float:
        """A quantity with these powers in its unit, whose effect on the slowest wave just shows in a series."""
        return (self.length / (2 * math.pi)) ** length * self.duration**time * self.density**density
