"""Adapt a posed model to its data: the sizes of its unknowns, and the limits of its functions' arguments."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.data.layouts.rows import MIN_POINTS
from upde.expressions.duals import Dual
from upde.expressions.magnitudes import DURATION, LENGTH, Magnitudes
from upde.expressions.posing import Posing
from upde.expressions.specification import Specification
from upde.models.base import Model
from upde.models.probing import arguments_of_responses, keeps_states_positive
from upde.terms import Relation, Scalar, Scales
from upde.terms.catalogue import Bounds
from upde.terms.coefficient import Coefficient
from upde.terms.family import Bounded
from upde.terms.response import Limits
from upde.terms.tables import Tables, at_time

MARGIN, WIDE_MARGIN = 0.12, 0.25
"""A function's limits lie beyond its arguments by this share of their range. It is wider where a fit may move them."""
DEVIATIONS = 5.0
"""Values that lie so far below zero, in units of their noise, are truly negative."""
TYPICAL_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)
"""The median size of a second difference of unit noise."""


def column_peaks(posing: Posing, data: Observations) -> dict[str, float]:
    """The high values of what each column measures, per unit of length or area. No single outlier moves them."""
    species = posing.specification.species
    means = data.mean_amounts()
    values = defaultdict(list)
    for place, profile in enumerate(data.profiles):
        name = profile.column if data.of_readings else species[place % len(species)]
        amounts = means[place : place + 1] if profile.y is None else profile.y / (math.prod(data.bin_widths) or 1)
        values[name].append(np.abs(amounts))
    joined = {name: np.concatenate(parts) for name, parts in values.items()}
    return {name: float(np.quantile(amounts, 0.99) or amounts.max()) for name, amounts in joined.items()}


def with_sizes(model: Model, scales: Scales, data: Observations) -> Model:
    """The model in the units of arranged data of these `scales`. A duration of 0 follows from the equation."""
    posing = model.posing
    assert posing is not None
    specification = posing.specification
    peaks = column_peaks(posing, data)
    given = {LENGTH: scales.typical(length=1), **dict(_stated_sizes(model, specification))}
    given |= {DURATION: scales.duration} if scales.duration else {}
    measured = {name: posing.measured_by(name) for name in peaks}
    given |= {
        node.name: peaks[name] / 2 for name, node in measured.items() if node.operator == "species" and peaks[name]
    }
    halves = {name: peak / 2 for name, peak in peaks.items()}
    sizes = Magnitudes(specification, model.grid.space_dims, given, halves).sizes()
    scales = scales._replace(
        duration=sizes[DURATION],
        density=max(scales.density, *(2 * sizes[name] for name in specification.species)),
        sizes={name: sizes[name] for name in (*specification.species, *specification.learn)},
        limits={} if model.scales is None else model.scales.limits,
    )
    sized = model.in_units(scales)
    stays_positive = max(specification.orders.values(), default=0) <= 2 and keeps_states_positive(sized)
    return sized.in_units(scales._replace(positive=stays_positive and _begins_positive(sized, data)))


def _stated_sizes(model: Model, specification: Specification) -> Iterator[tuple[str, float]]:
    """Of known numbers, of what has bounds or a pin, and of the terms that a model with its own `rhs` has sized."""
    for name, term in model.terms.items():
        declared = name in specification.learn
        if isinstance(term, Coefficient) and isinstance(term.parameter, Bounded):
            yield name, _size_within(term.parameter.bounds)
        elif isinstance(term, Scalar) and not declared:
            yield name, abs(float(term.tabulate(model.grid)))
        elif isinstance(term, Relation) and term.bounds is not None:
            yield name, _size_within(term.bounds)
        elif isinstance(term, Relation) and term.pinned is not None and term.pinned.value:
            yield name, abs(term.pinned.value)
        elif isinstance(term, Relation) and not declared:
            yield name, term.scale


def _size_within(bounds: Bounds) -> float:
    return bounds.at(0.5) if bounds.low > 0 else max(-bounds.low, bounds.high) / 2


def _begins_positive(model: Model, data: Observations) -> bool:
    """Whether the stated first states are nowhere negative, and the measured species only by their noise."""
    posing = model.posing
    assert posing is not None
    stated = posing.complete(Dual(model.typical_state()), model.tabulate()).value
    uncertain = [
        name for node in posing.specification.initial.values() for name in node.names & set(posing.specification.learn)
    ]
    if (stated < 0).any() or not all(posing.specification.learn[name].get("positive") for name in uncertain):
        return False
    for profile in data.profiles:
        if profile.y is not None and (not data.of_readings or posing.measured_by(profile.column).operator == "species"):
            scattered = data.of_readings and len(np.unique(profile.frame_times)) > len(profile.x) / MIN_POINTS
            noise = 0 if scattered else np.median(np.abs(np.diff(profile.y, n=2))) / TYPICAL_SECOND_DIFFERENCE
            if profile.y.min() < -DEVIATIONS * noise:
                return False
    return True


def movable_functions(model: Model, *, states_are_seen: bool) -> set[str]:
    """The declared functions whose arguments hang on the fit: on an unknown, or on states that the data do not show."""
    if model.posing is None:
        return set()
    specification = model.posing.specification
    uncertain = {*specification.learn, *(() if states_are_seen else specification.species)}
    return {use.function for use in model.posing.uses if use.names & uncertain} & set(specification.learn)


def argument_limits(model: Model, states: Tensor, tables: Tables, movable: Collection[str]) -> dict[str, Limits]:
    """For each declared function, limits that hold its arguments at these states (1, states, *state_shape)."""
    assert model.posing is not None
    limits = {}
    for name, arguments in arguments_of_responses(model, states, tables).items():
        if name in model.posing.specification.learn:
            margin = None if arguments.given else WIDE_MARGIN if name in movable else MARGIN
            columns = arguments.values.flatten(0, 1).T.cpu().numpy()
            limits[name] = tuple(_limits_of(values, margin, positive=model.positive) for values in columns)
    return limits


def _limits_of(values: np.ndarray, margin: float | None, *, positive: bool) -> tuple[float, float]:
    """Without a `margin`, the values are those of cells or of moments, and the limits lie half a step outside."""
    distinct = np.unique(values[np.isfinite(values)])
    low, high = distinct[[0, -1]].tolist() if len(distinct) else (0.0, 0.0)
    if high - low <= 1e-9 * max(-low, high):
        reach = max(-low, high) / 2 or 1.0
    else:
        reach = float(np.diff(distinct).min()) / 2 if margin is None else margin * (high - low)
    stays_above_zero = low >= 0 or (positive and low > -reach)
    return max(low - reach, 0.0 if stays_above_zero else -math.inf), high + reach


def with_limits(model: Model, limits: Mapping[str, Limits]) -> Model:
    """The same model, with these limits in the place of any that it had for those functions."""
    assert model.scales is not None
    return model.in_units(model.scales._replace(limits={**model.scales.limits, **limits}))


@torch.no_grad()
def with_first_limits(model: Model, states: Tensor, times: Tensor, movable: Collection[str]) -> Model:
    """With the limits that states (count, *state_shape) at these times suggest. A movable function keeps any it has."""
    assert model.scales is not None
    limits = argument_limits(model, states[None], at_time(model.tabulate(), times[None]), movable)
    return with_limits(model, limits | {name: kept for name, kept in model.scales.limits.items() if name in movable})
