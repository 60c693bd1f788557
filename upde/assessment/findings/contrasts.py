"""Each condition against the reference.

A ratio's interval holds all that could not be ruled out. It joins that of the posterior's joint draws, Student's
interval from the scatter of the replicates, and both again after division by the ratio of the totals.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from upde.assessment.answers import Contrast, Interaction, Range
from upde.assessment.estimates import Estimate
from upde.assessment.findings.bands import (
    differs_from_zero,
    fieller,
    parameter_interval,
    ratio_interval,
    strength_interval,
)
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.finding import Departure
from upde.assessment.findings.jackknife import Jackknife
from upde.terms.pairs import PairKernel

Measure = Callable[[Sample], Tensor]
"""Gives a quantity (batch, 2, …) of some answers: under the reference, and under one condition."""

SHAPE_LEVEL = 0.05 / 3
"""The level of Student's test at each point of a function. Replicates differ in about three smooth ways at most."""


@dataclass(frozen=True)
class Comparer:
    """What all contrasts come from. `exact` data have no scatter, and need no `jackknife`.

    `totals` are each condition's, where nobody has said whether their differences are real.
    """

    reporter: Reporter
    functions: Mapping[str, Estimate]
    estimate: Sample
    draws: Sample
    jackknife: Jackknife | None
    totals: np.ndarray | None
    exact: bool

    def contrasts(self, findings: Mapping[str, Interaction]) -> tuple[Contrast, ...]:
        """For each condition but the reference: every number and every function that was learned for each."""
        places = range(1, len(self.reporter.layout.conditions))
        return tuple(contrast for place in places for contrast in self._of_condition(place, findings))

    def _of_condition(self, place: int, findings: Mapping[str, Interaction]) -> Iterator[Contrast]:
        reporter = self.reporter
        amplitudes = reporter.model.amplitudes
        of_free_kernels = {amplitudes.get(free.name) for free in reporter.layout.free_functions if free.copies > 1}
        # Between individuals, a free kernel's κ is mostly the height of a core that was never seen.
        of_pairs = any(isinstance(term, PairKernel) for term in reporter.model.terms.values())
        meaningless = of_free_kernels if of_pairs else set()
        for name in (name for name in self.estimate.levels if name not in meaningless):
            contrast = self._of_number(name, place, _levels(name, place), of_maxima=name in of_free_kernels)
            yield self._allowing_for_totals(contrast, place) if name in amplitudes.values() else contrast
        for name in (function.name for function in reporter.layout.functions if function.copies > 1):
            yield from self._of_function(name, place, findings.get(name))

    def _of_function(self, name: str, place: int, finding: Interaction | None) -> Iterator[Contrast]:
        """Its size or its shape, and then a kernel's depth and reach."""
        seen = self._seen_in_both(name, place)

        def curves(sample: Sample) -> Tensor:
            return self.reporter.resolved(name, sample)[:, [0, place]][..., seen]

        def departure(sample: Sample) -> Departure:
            return Departure.of(self.reporter, name, curves(sample).flatten(0, 1))

        is_kernel = name in self.reporter.model.amplitudes
        size = self._of_number(name, place, lambda sample: curves(sample).norm(dim=-1))
        size = self._allowing_for_totals(size, place) if is_kernel else size
        # The totals may explain any factor between 1 and their own ratio, so that much is taken out first.
        of_totals = self._ratio_of_totals(place) if is_kernel else 1.0
        explained = min(max(size.ratio, min(1.0, of_totals)), max(1.0, of_totals))
        if size.changed is False and self._differ_somewhere(curves, place, explained):
            size = replace(size, changed=True, doubt="")
        yield size
        if finding is None:
            return
        depth = self._of_number(f"{name}.depth", place, lambda sample: departure(sample).depth.view(-1, 2))
        yield self._allowing_for_totals(depth, place)
        names = self.reporter.layout.conditions.names
        with_reach = {condition for condition, found in finding.per_condition.items() if found.reach}
        if {names[0], names[place]} <= with_reach:
            yield self._of_number(f"{name}.reach", place, lambda sample: departure(sample).reach.view(-1, 2))

    def _seen_in_both(self, name: str, place: int) -> slice | list[int]:
        """A function of the state is compared where the data of both conditions cover it, if they overlap at all."""
        copies = list(self.functions[name].per_condition.values())
        both = copies[0].judged & copies[place].judged
        return np.flatnonzero(both).tolist() if copies[0].covered is not None and both.any() else slice(None)

    def _is_replicated(self, place: int) -> bool:
        """Whether this condition and the reference each have several wells."""
        if self.jackknife is not None:
            return min(self.jackknife.count(0), self.jackknife.count(place)) > 1
        return bool(np.bincount(self.reporter.layout.well_conditions)[[0, place]].min() > 1) and self.exact

    def _of_number(self, name: str, place: int, measure: Measure, *, of_maxima: bool = False) -> Contrast:
        names = self.reporter.layout.conditions.names
        estimate, draws = measure(self.estimate)[0], measure(self.draws)
        ratio = float(estimate[1] / estimate[0])
        ends = _interval_of_maxima(estimate, draws) if of_maxima else _joint_interval(estimate, draws)
        contrast = Contrast(name, names[place], names[0], ratio, ends, changed=None)
        if not self._is_replicated(place):
            return contrast
        contrast = replace(contrast, changed=ends[0] > 1 or ends[1] < 1)
        return contrast if self.jackknife is None else _with_replicates(contrast, self.jackknife, measure, place)

    def _differ_somewhere(self, curves: Measure, place: int, factor: float) -> bool:
        """Whether the condition's curve over the `factor` clearly differs from the reference's at some point."""

        def difference(sample: Sample) -> Tensor:
            reference, treated = curves(sample).unbind(1)
            return treated / factor - reference

        estimate = difference(self.estimate)[0]
        clear = differs_from_zero(estimate, difference(self.draws), size=curves(self.estimate).std())
        if self.jackknife is not None:
            clear &= estimate.abs() > self.jackknife.margin(difference(self.jackknife.answers), (0, place), SHAPE_LEVEL)
        return bool(clear.any())

    def _ratio_of_totals(self, place: int) -> float:
        return 1.0 if self.totals is None else float(self.totals[place] / self.totals[0])

    def _allowing_for_totals(self, contrast: Contrast, place: int) -> Contrast:
        """A strength is that of all individuals together. So more of them look like a stronger interaction."""
        factor = self._ratio_of_totals(place)
        low, high = contrast.interval
        doubt = (
            f"Its totals are {factor:.3g} times those under {contrast.reference}, which alone could do that. "
            "Set data.mass=same if that is an artefact of measuring, or data.mass=relative if they really differ."
        )
        return contrast.holding((low / factor, high / factor), doubt)


def _levels(name: str, place: int) -> Measure:
    return lambda sample: sample.levels[name][:, [0, place]]


def _joint_interval(estimate: Tensor, draws: Tensor) -> Range:
    """Joint draws keep what the conditions share from widening a ratio."""
    ratio, ratios = estimate[1] / estimate[0], draws[:, 1] / draws[:, 0]
    return (ratio_interval if min(ratio, ratios.min()) > 0 else parameter_interval)(ratio, ratios)


def _interval_of_maxima(estimate: Tensor, draws: Tensor) -> Range:
    """For numbers that each hang on a maximum of their own, and so have biases that do not cancel."""
    margins = []
    for estimated, drawn in zip(estimate, draws.T, strict=True):
        value, (low, high) = float(estimated), strength_interval(estimated, drawn)
        margins.append((math.log(value / low) if low > 0 else math.inf, math.log(high / value) if value else math.inf))
    (reference_down, reference_up), (down, up) = margins
    ratio = float(estimate[1] / estimate[0])
    return ratio / math.exp(math.hypot(down, reference_up)), ratio * math.exp(math.hypot(up, reference_down))


def _with_replicates(contrast: Contrast, jackknife: Jackknife, measure: Measure, place: int) -> Contrast:
    """With each replicate's own value, and with an interval that holds the one from their scatter."""
    reference, treated = measure(jackknife.answers).T
    ratios, ratio = treated / reference, contrast.ratio
    positive = min(ratio, float(ratios.min())) > 0
    relative = ratios.log() if positive else ratios / ratio
    is_reference, is_treated = (torch.from_numpy(jackknife.conditions == which) for which in (0, place))
    squares = jackknife.squared_margins(relative, (0, place)).cpu()
    factors = fieller(float(squares[~is_reference].sum()), float(squares[is_reference].sum()))
    low, high = sorted(ratio * factor for factor in factors)
    if positive:  # Wells scatter by a factor, which suits logarithms, unless one of the two numbers nearly vanishes.
        spread = float(squares.sum().sqrt().exp())
        low = ratio / spread if ratio < 1 else max(low, ratio / spread)
        high = min(high, ratio * spread) if ratio < 1 else ratio * spread

    departures = jackknife.departures(relative)[0].cpu()
    as_factor = torch.exp if positive else (lambda departure: 1 + departure)
    return replace(
        contrast.holding((low, high)),
        replicates=tuple((ratio * as_factor(departures[is_treated])).tolist()),
        reference_replicates=tuple(as_factor(-departures[is_reference]).tolist()),
    )
