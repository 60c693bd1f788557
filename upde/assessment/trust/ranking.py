"""`rank`: which of several models the same data favour."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from upde.assessment.result import Fit
from upde.errors import InputError
from upde.text import printable

CLEAR_LEAD = 5.0
"""In nats, a Bayes factor of 150. The approximations, and the choice of priors, can make up a few."""


@dataclass(frozen=True, repr=False)
class Ranking:
    """The models' `names` and their `log_evidence`, best first. Those that the fit test has `rejected` are named."""

    names: tuple[str, ...]
    log_evidence: tuple[float, ...]
    rejected: tuple[str, ...]

    @classmethod
    def of(cls, evidence: Mapping[str, float], rejected: Collection[str]) -> "Ranking":
        """From each model's log evidence, in any order."""
        names = tuple(sorted(evidence, key=evidence.__getitem__, reverse=True))
        return cls(names, tuple(evidence[name] for name in names), tuple(name for name in names if name in rejected))

    def __repr__(self) -> str:
        return printable("\n".join(self.statements()))

    def statements(self) -> list[str]:
        """A line for each model."""
        lines: list[str] = []
        for name, evidence in zip(self.names, self.log_evidence, strict=True):
            lag = self.log_evidence[0] - evidence
            standing = f"{'clearly' if lag > CLEAR_LEAD else 'not clearly'} behind, by {lag:.1f}" if lines else "best"
            test = "; it does not explain the data" if name in self.rejected else ""
            lines.append(f"{name}: log evidence {evidence:.1f}, {standing}{test}.")
        return lines


def rank(fits: Mapping[str, Fit] | Sequence[Fit]) -> Ranking:
    """Order fits by their evidence. Raises `InputError` unless all are likelihood fits to the same measurements."""
    listed = fits if isinstance(fits, Sequence) else ()
    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {i}": fit for i, fit in enumerate(listed, 1)}
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("rank takes two or more fits, as in upde.rank({'free': one, 'gaussian': other}).")
    (first, leader) = next(iter(named.items()))
    evidence = {}
    for name, candidate in named.items():
        if candidate.data.measurements() != leader.data.measurements():
            raise InputError(f"{first} and {name} are fits to different data, so their evidence cannot be compared.")
        if candidate.pair is not None:
            raise InputError(
                f"{name} is a fit to individuals, whose likelihood gives no evidence. Compare the fit tests."
            )
        if candidate.log_evidence is None:
            raise InputError(f"{name} has no evidence. Fit it again, with objective=likelihood.")
        evidence[name] = candidate.log_evidence
    return Ranking.of(evidence, [name for name, fit in named.items() if fit.rejected])
