"""Whether measured densities were cut off: at zero, or at the most that the camera records."""

import math
from typing import NamedTuple

import numpy as np

from upde.data import Observations
from upde.data.visible_noise import NOISE_LIMIT, visible_noise

PILE = 3
"""Values pile up at a limit if they are over so many times as common there as beyond it, or just before it."""


class Limits(NamedTuple):
    """Whether values were clipped `at_zero`, and the `ceiling` at which they were, or infinity."""

    at_zero: bool = False
    ceiling: float = math.inf


def find_limits(data: Observations) -> Limits:
    """Counts have none."""
    if data.kind != "density":
        return Limits()
    # A profile of zeros alone is a species that is absent. Clipped noise would leave half of it positive.
    values = np.concatenate([profile.values for profile in data.profiles if not profile.is_zero])
    return Limits(bool((values == 0).sum() > PILE * (values < 0).sum()), _ceiling(data, values))


def _ceiling(data: Observations, values: np.ndarray) -> float:
    """Noise makes no two values equal, unless they were rounded. Then the next lower ones are about as common.

    A false alarm costs little, since it is still true that such a value was at least as high as the ceiling.
    """
    distinct, counts = np.unique(values, return_counts=True)
    ties = counts - 1
    piled = len(distinct) > 1 and ties[-1] > PILE * ties[-2]
    return float(distinct[-1]) if piled and visible_noise(data) > NOISE_LIMIT else math.inf
