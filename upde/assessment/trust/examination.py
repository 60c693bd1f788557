"""An estimate held against its data. Each kind of data term registers how that is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch

from torch import Tensor

from upde.assessment.estimates import Fitted, FitTest, Flaw, PairCorrelation
from upde.assessment.findings.curves import Sample
from upde.assessment.trust.verdict import Limitations
from upde.bayes.posterior import Posterior
from upde.inference.objective import Objective
from upde.losses.term import DataTerm


@dataclass(frozen=True)
class Answer:
    """The `estimate` with its `weights` (1, p), and the `posterior` with its `draws`, if there is one."""

    weights: Tensor
    estimate: Sample
    posterior: Posterior | None
    draws: Sample | None


@dataclass(frozen=True)
class Examination:
    """The fit `test`, what `limits` all verdicts, the `cautions` that the data ask for, and their `flaws`.

    The model's predictions are `fitted` profiles, or the pair `correlation` of individuals.
    """

    test: FitTest | None
    limits: Limitations
    cautions: Sequence[str]
    fitted: Fitted | None = None
    correlation: PairCorrelation | None = None
    flaws: Mapping[str, Flaw] = field(default_factory=dict)


@singledispatch
def examine(term: DataTerm, objective: Objective, answer: Answer) -> Examination:
    """`term` is the data term as it stands at the estimate."""
    raise NotImplementedError(type(term))
