"""What a fit says beyond its functions and numbers: the finding, the contrasts, and what to measure next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from upde.text import printable, printable_repr

Range = tuple[float, float]
NONE_DETECTED, CLUSTERING, UNDECIDED = "none detected", "clustering", "undecided"
RULED_OUT, POSSIBLE, PREFERRED = "ruled out", "possible", "preferred"

NOTICEABLE = 0.03
"""An experiment that narrows an interval by a smaller share changes none of its printed digits."""


@printable_repr
@dataclass(frozen=True)
class Interaction:
    """What a kernel does: its `kind` is `attraction`, `repulsion`, `mixed` or `none detected`.

    It is `clustering` where positions alone show it, and `undecided` where a rival explains the data as well, or where
    the model does not explain them.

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

    def undecided(self, reason: str) -> "Interaction":
        """The same numbers, with no claim that they show an interaction. The reason becomes the caveat."""
        per_condition = {name: found.undecided("") for name, found in self.per_condition.items()}
        return replace(self, kind=UNDECIDED if self.detected else self.kind, caveat=reason, per_condition=per_condition)


@printable_repr
@dataclass(frozen=True)
class Rival:
    """Another explanation of the data: the same problem with one more unknown.

    Its `outcome` is `ruled out`, `possible`, or `preferred`, in which case the fit has that unknown. The `reason` says
    what was measured.
    """

    name: str
    outcome: str
    reason: str


@printable_repr
@dataclass(frozen=True)
class Contrast:
    """The quantity `name` under a condition, as a `ratio` to that under the reference, with its 95% interval.

    A number has `changed` if that interval excludes 1. A function's ratio is that of its RMS sizes, and it has also
    changed if its shape clearly differs. Unless both conditions have replicates, `changed` is None: the ratio is then
    one between wells, which says nothing of the treatment. A `doubt` says what else would explain a difference.

    The `replicates` are each well's own value under the condition, and the `reference_replicates` those under the
    reference. Both are multiples of the reference's value.
    """

    name: str
    condition: str
    reference: str
    ratio: float
    interval: Range
    changed: bool | None
    doubt: str = ""
    replicates: tuple[float, ...] = ()
    reference_replicates: tuple[float, ...] = ()

    def holding(self, other: Range, doubt: str = "") -> "Contrast":
        """With an interval that spans the other one too. If that holds 1, no change remains, for this reason of
        `doubt`.
        """
        low, high = min(self.interval[0], other[0]), max(self.interval[1], other[1])
        if self.changed and low <= 1 <= high:
            return replace(self, interval=(low, high), changed=False, doubt=doubt)
        return replace(self, interval=(low, high))


def most_telling(contrasts: Sequence[Contrast], count: int) -> list[Contrast]:
    """The contrasts of up to so many conditions, in their order. Those that changed most are kept."""

    def change(contrast: Contrast) -> tuple[bool, float]:
        return bool(contrast.changed), abs(math.log(contrast.ratio)) if contrast.ratio > 0 else math.inf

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
    amounts per unit of length or area. Each state's well has some functions times its `factors` (count, states).
    """

    tables: Mapping[str, np.ndarray]
    first: np.ndarray
    last: np.ndarray
    totals: np.ndarray
    factors: Mapping[str, np.ndarray] = field(default_factory=dict)
