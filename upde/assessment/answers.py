"""What a fit says beyond its functions and numbers: the finding, the contrasts, and what to measure next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from upde.text import printable, printable_repr

Range = tuple[float, float]
NONE_DETECTED = "none detected"

NOTICEABLE = 0.03
"""An experiment that narrows an interval by a smaller share changes none of its printed digits."""


@printable_repr
@dataclass(frozen=True)
class Interaction:
    """What a kernel does: its `kind` is `attraction`, `repulsion`, `mixed` or `none detected`.

    `depth` is κW's greatest departure from its level at long distance. Beyond the distance `reach`, it departs by
    under a tenth of that. Where none is detected, there is no reach, and `depth_interval` ends at the upper limit.
    `instability` is the interaction as a multiple of that at the onset of patterns, if the model can tell it.
    Intervals hold 95%. A `caveat` says what the finding assumes.
    Where conditions differ, `per_condition` has all this for each.
    """

    kind: str
    depth: float
    depth_interval: Range
    reach: float | None
    reach_interval: Range | None
    instability: float | None = None
    instability_interval: Range | None = None
    caveat: str = ""
    per_condition: Mapping[str, "Interaction"] = field(default_factory=dict)

    @property
    def detected(self) -> bool:
        """Whether the data show any interaction."""
        return self.kind != NONE_DETECTED


@printable_repr
@dataclass(frozen=True)
class Contrast:
    """The quantity `name` under a condition, as a `ratio` to that under the reference, with its 95% interval.

    A number has `changed` if that interval excludes 1. A function's ratio is that of its RMS sizes, and it has changed
    if a band that holds the whole difference with 95% probability excludes 0 anywhere.
    """

    name: str
    condition: str
    reference: str
    ratio: float
    interval: Range
    changed: bool


def most_telling(contrasts: Sequence[Contrast], count: int) -> list[Contrast]:
    """The contrasts of up to so many conditions, in their order. Those that changed most are kept."""

    def change(contrast: Contrast) -> tuple[bool, float]:
        return contrast.changed, abs(math.log(contrast.ratio)) if contrast.ratio > 0 else math.inf

    ranked = dict.fromkeys(contrast.condition for contrast in sorted(contrasts, key=change, reverse=True))
    kept = list(ranked)[:count]
    return [contrast for contrast in contrasts if contrast.condition in kept]


@printable_repr
@dataclass(frozen=True)
class Suggestion:
    """Something to measure, and the share by which it would narrow each band or interval that is named."""

    description: str
    narrowing: Mapping[str, float]

    @property
    def gain(self) -> float:
        """The mean of those shares."""
        return float(np.mean(list(self.narrowing.values())))

    @property
    def helps(self) -> bool:
        """Whether it would narrow anything noticeably."""
        return max(self.narrowing.values()) >= NOTICEABLE

    def __str__(self) -> str:
        return printable(self.statement)

    @property
    def statement(self) -> str:
        """What it is, and what it would bring."""
        shares = [pair for pair in self.narrowing.items() if pair[1] >= NOTICEABLE or not self.helps]
        *others, last = [f"{target} by {min(share, 0.99):.0%}" for target, share in shares]
        return f"{self.description}. That would narrow {', '.join(others)}{' and ' * bool(others)}{last}."


@dataclass(frozen=True)
class Scenarios:
    """The estimate and then joint posterior draws, along each array's first axis, as a forecast needs them.

    A learned function's `tables` are (count, copies, *shape), and a scalar's (count, states). Each series has its
    `first` and `last` state (count, series, *state_shape), and `totals` (count, series, species) that turn states into
    amounts per unit of length or area.
    """

    tables: Mapping[str, np.ndarray]
    first: np.ndarray
    last: np.ndarray
    totals: np.ndarray
