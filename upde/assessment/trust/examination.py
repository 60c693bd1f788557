"""An estimate held against its data. Each kind of dataset registers how that is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import NamedTuple

from scipy.special import chdtrc
from torch import Tensor

from upde.assessment.answers import Contrast
from upde.assessment.estimates import Fitted, FittedReadings, FitTest, Flaw, Pair, PairCorrelation
from upde.assessment.findings.curves import Sample
from upde.assessment.findings.draws import ModeDraws
from upde.assessment.movement import Movement
from upde.assessment.trust.verdict import Limitations
from upde.bayes.posterior import Posterior
from upde.experiments.point import Point
from upde.inference.datasets.base import Dataset

MENDS = 0.5
"""An alternative mends a misfit if it removes this share of its sum of squares."""

DISAGREEMENT = (
    "the two datasets may disagree. Fit each alone, and check that they have the same units of length and time. "
    'If they differ in strength, give them different conditions, and set kappa="per_condition".'
)


@dataclass(frozen=True)
class Answer:
    """The `estimate` with its `weights` (1, p) and its solved `point`, and any `posterior` with its draws `by_mode`."""

    weights: Tensor
    estimate: Sample
    point: Point
    posterior: Posterior | None
    by_mode: Sequence[ModeDraws]

    @cached_property
    def draws(self) -> Sample | None:
        """Those of all modes together."""
        return Sample.joined([of_mode.sample for of_mode in self.by_mode]) if self.by_mode else None


class Lead(NamedTuple):
    """The score test of the alternative of this `name`: its `p_value`, and the `share` of misfit that it would mend.

    Where they are known, it has a χ² `statistic` with so many degrees of `freedom`, at the data's full weight.
    """

    name: str
    p_value: float
    share: float
    statistic: float = 0.0
    freedom: int = 0

    @classmethod
    def of(cls, name: str, statistic: float, freedom: int, excess: float, weight: float = 1.0) -> "Lead":
        """The misfit's sum of squares, `excess`, is in the statistic's unit. The data count with this `weight`."""
        p_value = float(chdtrc(freedom, weight * statistic)) if freedom else 1.0
        return cls(name, p_value, max(statistic - freedom, 0) / max(excess, statistic, 1e-300), statistic, freedom)

    @property
    def gain(self) -> float:
        """By Akaike's criterion, which compares alternatives with different numbers of unknowns."""
        return self.statistic - 2 * self.freedom


@dataclass(frozen=True)
class Examination:
    """The fit `test`, what `limits` all verdicts, the `cautions` that the data ask for, and their `flaws`.

    The model's predictions are `fitted` profiles or `readings`, or the potentials of `pairs` and the pair
    `correlation` of individuals. Tracks have their `movement`. The test may have found `leads` to a rival.
    """

    test: FitTest | None
    limits: Limitations
    cautions: Sequence[str]
    fitted: Fitted | None = None
    pairs: tuple[Pair, ...] = ()
    correlation: PairCorrelation | None = None
    flaws: Mapping[str, Flaw] = field(default_factory=dict)
    leads: Sequence[Lead] = ()
    readings: FittedReadings | None = None
    movement: tuple[Movement, ...] = ()
    movement_contrasts: tuple[Contrast, ...] = ()

    def with_test(self, test: FitTest) -> "Examination":
        """With another test, and the limits that follow from it."""
        return replace(self, test=test, limits=replace(self.limits, rejected=test.rejected, rough=test.rough))

    def without_intervals(self) -> "Examination":
        """Without the bands, and the sizes of flaws, that came from the posterior's draws."""
        flaws = {name: flaw for name, flaw in self.flaws.items() if flaw.interval is None}
        return replace(self, flaws=flaws, pairs=tuple(pair.without_bands() for pair in self.pairs))

    def join(self, other: "Examination") -> "Examination":
        """That of profiles with `other` individuals. The graver test speaks for both, with Bonferroni's correction."""
        assert self.test is not None
        assert other.test is not None
        test = max(self.test, other.test, key=_gravity)
        reason = test.reason
        if test.rejected or test.rough:
            reason = f"{DISAGREEMENT} Among the {'profiles' if test is self.test else 'individuals'}, {reason}"
        p_value = min(1.0, 2 * min(self.test.p_value, other.test.p_value))
        return Examination(
            test=replace(test, p_value=p_value, reason=reason),
            limits=self.limits.join(other.limits),
            cautions=(*self.cautions, *other.cautions),
            fitted=self.fitted or other.fitted,
            pairs=self.pairs or other.pairs,
            movement=other.movement,
            movement_contrasts=other.movement_contrasts,
            correlation=self.correlation or other.correlation,
            flaws={**self.flaws, **other.flaws},
            leads=(*self.leads, *other.leads),
        )


def _gravity(test: FitTest) -> tuple[bool, bool, float]:
    return test.rejected, test.rough, -test.p_value


@singledispatch
def examine(dataset: Dataset, answer: Answer) -> Examination:
    """How well the answer explains one of the objective's datasets."""
    raise NotImplementedError(type(dataset))
