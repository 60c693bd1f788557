"""The scalars and the families' parameters of a fit, with their intervals."""

import numpy as np
from torch import Tensor

from upde.assessment.bands import interval, parameter_interval
from upde.assessment.curves import Reporter, Sample
from upde.assessment.result import Number
from upde.parameters.unknowns import PositiveScalar
from upde.terms.family import Bounded


def estimate_numbers(reporter: Reporter, estimate: Sample, draws: Sample | None) -> dict[str, Number]:
    """Every scalar of the model, and then every learned parameter."""
    numbers = {name: _scalar(reporter, name, estimate, draws) for name in reporter.layout.factors}
    for family in reporter.layout.families:
        for name, place in reporter.parameters(family).items():
            value, parameter = estimate.numbers[name][0], family.parameters[place]
            ends = None if draws is None else parameter_interval(value, draws.numbers[name])
            if ends is not None and isinstance(parameter, Bounded):
                ends = max(ends[0], parameter.bounds.low), min(ends[1], parameter.bounds.high)
            numbers[name] = Number(float(value), True, ends, np.full(reporter.layout.state_count, float(value)))
    return numbers


def _scalar(reporter: Reporter, name: str, estimate: Sample, draws: Sample | None) -> Number:
    layout, value = reporter.layout, float(estimate.numbers[name][0])
    learned = name in reporter.learned_numbers
    ends = interval(value, draws.numbers[name]) if learned and draws is not None else None
    per_profile = layout.tables(estimate.values)[name][0] * (value if name in layout.carried else 1)
    conditions: dict[str, tuple[float, float | None, float | None]] = {}
    if (scalar := reporter.scalars.get(name)) is not None and scalar.size > 1:
        levels = _levels(reporter, scalar, estimate)[0].tolist()
        drawn = None if draws is None else _levels(reporter, scalar, draws)
        for place, (condition, level) in enumerate(zip(layout.conditions, levels, strict=True)):
            conditions[condition] = (level, *((None, None) if drawn is None else interval(level, drawn[:, place])))
    return Number(value, learned, ends, per_profile.cpu().numpy(), conditions)


def _levels(reporter: Reporter, scalar: PositiveScalar, sample: Sample) -> Tensor:
    """A scalar under each condition, (batch, conditions), with the size that a kernel may carry for it."""
    levels = scalar.levels(reporter.layout.split(sample.values)[scalar.name])
    return levels * sample.numbers[scalar.name][:, None] if scalar.name in reporter.layout.carried else levels
