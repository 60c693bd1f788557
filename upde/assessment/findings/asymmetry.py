"""Do two types feel each other alike? In tracks they need not, as when one chases the other."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from upde.assessment.estimates import Pair
from upde.assessment.findings.bands import FLOOR, keeps_its_sign, parameter_interval
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.finding import Departure
from upde.assessment.movement import Asymmetry


def asymmetries(reporter: Reporter, pairs: Sequence[Pair], estimate: Sample, draws: Sample) -> Iterator[Asymmetry]:
    """For each two types whose directions were learned apart. The test is the one that detects an interaction."""
    for first, second in combinations(pairs, 2):
        is_learned = first.kernel in reporter.functions or reporter.model.amplitudes[first.kernel] in reporter.scalars
        if first.types != second.types[::-1] or first.kernel == second.kernel or not is_learned:
            continue
        difference, drawn = (_difference(reporter, first, second, sample) for sample in (estimate, draws))
        detected = keeps_its_sign(difference.features[0], drawn.features, 1.0).any()
        clearest = (difference.values[0].abs() / drawn.values.std(0).clamp_min(FLOOR)).argmax()
        value = difference.values[0, clearest]
        interval = parameter_interval(value, drawn.values[:, clearest])
        types = first.types[0], first.types[1]
        yield Asymmetry(types, bool(detected), float(difference.distances[clearest]), float(value), interval)


def _difference(reporter: Reporter, first: Pair, second: Pair, sample: Sample) -> Departure:
    """In kT, at the distances at which both were seen."""
    one, other = (reporter.effective_kernel(pair.kernel, sample, None) / pair.count for pair in (first, second))
    return Departure.of(reporter, max(first, second, key=lambda pair: pair.closest).kernel, one - other)
