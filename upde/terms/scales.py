"""The sizes that data have in their own units."""

import math
from typing import NamedTuple


class Scales(NamedTuple):
    """The domain's `length`, the `duration` of a series, and a `density` somewhat above all that were observed."""

    length: float = 2 * math.pi
    duration: float = 1.0
    density: float = 1.0

    def typical(self, length: int = 0, time: int = 0, density: int = 0) -> float:
        """A quantity with these powers in its unit, whose effect on the slowest wave just shows in a series."""
        return (self.length / (2 * math.pi)) ** length * self.duration**time * self.density**density
