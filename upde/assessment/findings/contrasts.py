"""Each condition against the reference. Joint draws keep what the conditions share from widening a ratio."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from upde.assessment.answers import Contrast, Interaction, Range
from upde.assessment.findings.bands import differs_from_zero, interval, parameter_interval, ratio_interval
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.finding import Departure
from upde.terms.pairs import PairKernel


@dataclass(frozen=True)
class _Pair:
    """A quantity under the reference and under one condition: (2,) in the `estimate`, and (count, 2) in the `draws`."""

    estimate: Tensor
    draws: Tensor

    @property
    def ratio(self) -> Tensor:
        return self.estimate[1] / self.estimate[0]

    @property
    def joint_interval(self) -> Range:
        ratios = self.draws[:, 1] / self.draws[:, 0]
        return (ratio_interval if min(self.ratio, ratios.min()) > 0 else parameter_interval)(self.ratio, ratios)

    @property
    def interval_of_maxima(self) -> Range:
        """For numbers that each hang on a maximum of their own, and so have biases that do not cancel."""
        margins = []
        for value, draws in zip(self.estimate.tolist(), self.draws.T, strict=True):
            low, high = interval(value, draws)
            margins.append((math.log(value / low), math.log(high / value)) if low > 0 else (math.inf, math.inf))
        (reference_down, reference_up), (down, up) = margins
        ratio = float(self.ratio)
        return ratio / math.exp(math.hypot(down, reference_up)), ratio * math.exp(math.hypot(up, reference_down))


def contrasts(
    reporter: Reporter, estimate: Sample, draws: Sample, findings: Mapping[str, Interaction]
) -> tuple[Contrast, ...]:
    """For each condition but the reference: every number and every function that was learned for each."""
    places = range(1, len(reporter.layout.conditions))
    return tuple(contrast for place in places for contrast in _of_condition(reporter, place, estimate, draws, findings))


def _of_condition(
    reporter: Reporter, place: int, estimate: Sample, draws: Sample, findings: Mapping[str, Interaction]
) -> Iterator[Contrast]:
    names = reporter.layout.conditions.names
    both = [0, place]
    rough = {
        reporter.model.amplitudes.get(function.name)
        for function in reporter.layout.free_functions
        if function.copies > 1
    }

    def contrast(name: str, pair: _Pair, changed: bool | None = None) -> Contrast:
        low, high = pair.interval_of_maxima if name in rough else pair.joint_interval
        changed = not low <= 1 <= high if changed is None else changed
        return Contrast(name, names[place], names[0], float(pair.ratio), (low, high), changed)

    # The κ of a free pair potential is mostly its unseen core's height, times the window.
    idle = rough if isinstance(reporter.model.terms.get("W"), PairKernel) else set()
    for name, levels in estimate.levels.items():
        if name not in idle:
            yield contrast(name, _Pair(levels[0, both], draws.levels[name][:, both]))
    for name in (name for name, function in reporter.functions.items() if function.copies > 1):
        estimated = reporter.resolved(name, estimate)[0, both]
        drawn = reporter.resolved(name, draws)[:, both]
        changed = differs_from_zero(estimated[1] - estimated[0], drawn[:, 1] - drawn[:, 0], size=estimated.std()).any()
        yield contrast(name, _Pair(estimated.norm(dim=-1), drawn.norm(dim=-1)), bool(changed))
        if name in findings:
            kernels = Departure.of(reporter, name, estimated)
            others = Departure.of(reporter, name, drawn.flatten(0, 1))
            yield contrast(f"{name}.depth", _Pair(kernels.depth, others.depth.view(-1, 2)))
            detected = {condition for condition, found in findings[name].per_condition.items() if found.reach}
            if {names[0], names[place]} <= detected:
                yield contrast(f"{name}.reach", _Pair(kernels.reach, others.reach.view(-1, 2)))
