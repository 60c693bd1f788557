"""The scalars and the families' parameters of a fit, with their intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from upde.assessment.answers import Range
from upde.assessment.estimates import Number
from upde.assessment.findings.bands import parameter_interval, ratio_interval, strength_interval
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.jackknife import Jackknife
from upde.assessment.text.quantities import unit_of_quantity
from upde.data import Observations
from upde.models import Quantity
from upde.parameters.unknowns import ParametricScalar
from upde.terms.catalogue import Unit
from upde.terms.family import Bounded, Parameter, Positive

Rule = Callable[[Tensor, Tensor], tuple[float, float]]
"""The interval of an estimate, from its draws."""


def estimate_numbers(
    reporter: Reporter, data: Observations, estimate: Sample, draws: Sample | None, jackknife: Jackknife | None
) -> dict[str, Number]:
    """Every scalar of the model, and then every learned parameter."""
    layout = reporter.layout
    numbers = {}
    quantities = reporter.model.quantities()
    state_count = len(data.leaders(layout.model.components))  # A joint fit's layout has those of individuals too.

    def number(name: str, rule: Rule, factors: np.ndarray, quantity: Quantity) -> Number:
        """State i feels `factors[i]` times the value under its condition."""
        value = estimate.numbers[name][0]
        learned = name in reporter.learned_numbers
        levels = estimate.levels[name][0] if name in estimate.levels else None
        per_condition = {}
        for place, level in enumerate(() if levels is None else levels):
            low, high = (None, None) if draws is None else rule(level, draws.levels[name][:, place])
            if jackknife is not None and jackknife.count(place) > 1 and low is not None and high is not None:
                low, high = _with_scatter(float(level), (low, high), jackknife, name, place)
            per_condition[layout.conditions.names[place]] = (float(level), low, high)
        by_state = float(value) if levels is None else levels.cpu().numpy()[layout.conditions.groups]
        return Number(
            value=float(value),
            learned=learned,
            interval=rule(value, draws.numbers[name]) if learned and draws is not None else None,
            per_profile=(factors * by_state if learned or name in layout.carried else factors)[:state_count],
            per_condition=per_condition,
            unit=unit_of_quantity(data, quantity),
            meaning=quantity.meaning,
        )

    for name, factors in layout.factors.items():
        scalar = reporter.scalars.get(name)
        rule: Rule = strength_interval if name in layout.carried else ratio_interval
        if isinstance(scalar, ParametricScalar):
            rule = partial(_of_parameter, scalar.parameter)
        numbers[name] = number(name, rule, factors.cpu().numpy(), quantities.get(name, Quantity("")))
    for family in layout.families:
        for name, place in reporter.parameters(family).items():
            parameter = family.of_module[place]
            rule = partial(_of_parameter, parameter)
            quantity = _quantity(parameter.unit, data)
            numbers[name] = number(name, rule, np.ones(layout.state_count), quantity)
    return numbers


def _with_scatter(value: float, ends: Range, jackknife: Jackknife, name: str, place: int) -> Range:
    """One condition's interval, widened to hold Student's. That of a positive number stays positive."""
    left_out = jackknife.answers.levels[name][:, place]
    if min(value, float(left_out.min())) > 0:
        factor = 1 + float(jackknife.margin(left_out.log(), (place,)))
        return min(ends[0], value / factor), max(ends[1], value * factor)
    margin = float(jackknife.margin(left_out, (place,)))
    return min(ends[0], value - margin), max(ends[1], value + margin)


def _quantity(unit: Unit, data: Observations) -> Quantity:
    """Only counts give a density a unit that upde knows."""
    if unit.density and data.density_dimension is None:
        return Quantity("")
    return Quantity("", unit.length + unit.density * (data.density_dimension or 0), unit.time)


def _of_parameter(parameter: Parameter, value: Tensor, draws: Tensor) -> tuple[float, float]:
    low, high = (ratio_interval if isinstance(parameter, Positive) else parameter_interval)(value, draws)
    if isinstance(parameter, Bounded):
        return max(low, parameter.bounds.low), min(high, parameter.bounds.high)
    return low, high
