"""The joint draws that a fit keeps for its forecasts: the model's tables, and where each series began and ended."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.assessment.answers import Scenarios
from upde.assessment.curves import Sample
from upde.assessment.draws import DRAWS, ModeDraws
from upde.inference.objective import Objective
from upde.losses.evolved import EvolvedStates
from upde.losses.likelihood import Likelihood
from upde.losses.term import DataTerm
from upde.parameters.layout import Layout

SCENARIOS = 200
"""Each is evolved for every forecast. Five lie beyond each end of a band, which fixes it to a tenth of its width."""

CONTRADICTED_FACTOR, CONTRADICTED_MARGIN = 3.0, 10.0
"""A Gaussian draw loses χ²/2 nats. In any dimension, it hardly ever passes this multiple of its median by so many."""

AGREEING = 2.0
"""Totals agree if they scatter by under this many times their error, which five equal ones miss once in 300 times."""


def scenarios(
    objective: Objective, term: DataTerm, estimate: Sample, draws: Sequence[ModeDraws], totals: np.ndarray
) -> Scenarios:
    """`term` is the data term at the estimate, and `totals` are the fitted ones of all profiles."""
    layout, kept = objective.layout, [(own, count) for own in draws if (count := len(own) * SCENARIOS // DRAWS)]
    values = torch.cat([estimate.values, *(own.sample.values[:count] for own, count in kept)])
    ends = values.new_zeros(len(values), 2, len(layout.series), *layout.model.state_shape)
    for index, evolution in enumerate(term.evolutions if isinstance(term, Likelihood) else ()):
        levels = [evolution.levels(estimate.values)[:, [0, -1]], *(_ends(evolution, *own) for own in kept)]
        ends[:, :, index] = layout.model.decode(torch.cat(levels).unflatten(-1, layout.model.state_shape))
    if isinstance(term, Likelihood) and layout.series:
        credible = _credible(term, values)
        values, ends = values[credible], ends[credible]
    first, last = map(_stored, ends.unbind(1))
    return Scenarios(_tables(layout, values), first, last, _totals(objective, totals, len(values)))


def _credible(likelihood: Likelihood, values: Tensor) -> Tensor:
    """Which scenarios the series themselves allow, when they are evolved in full. The first is the estimate.

    A rough kernel can make short waves explode. The linearised posterior misses that, as the fitted states hold none.
    """
    series = replace(likelihood, blocks=[block for block in likelihood.blocks if block.series is not None])
    loss = series.value(values).nan_to_num(torch.inf)
    excess = (loss - loss[0]).clamp_min(0)
    return excess.isfinite() & (excess <= CONTRADICTED_FACTOR * excess.median() + CONTRADICTED_MARGIN)


def _stored(array: Tensor) -> np.ndarray:
    """Single precision halves the run folder, and is far finer than any band."""
    return array.cpu().numpy().astype(np.float32)


def _tables(layout: Layout, values: Tensor) -> dict[str, np.ndarray]:
    shares = layout.split(values)
    tables = {name: factors.expand(len(values), -1) for name, factors in layout.factors.items()}
    tables |= {own.name: own.table(shares[own.name], slice(None)) for own in layout.terms if own.name in tables}
    tables |= {own.name: own.term.assemble(own.grid, own.by_copy(shares[own.name])) for own in layout.functions}
    return {name: _stored(table) for name, table in tables.items()}


def _ends(evolution: EvolvedStates, draws: ModeDraws, count: int) -> Tensor:
    """The first and last level (count, 2, size) of a series, linearised at the draws' mode as the posterior is.

    Evolved in full, a Gaussian draw would drift off the data, as growing patterns magnify its error of second order.
    """
    layout, centre = evolution.layout, draws.mode.coefficients
    values, directions = layout.by_coefficients.jacobian(centre[None])
    level, moves = evolution.calibrated(values).tangents(values, directions)
    changes = (draws.coefficients[:count] - centre)[:, layout.rows(directions, evolution.index)]
    return level[:, [0, -1]] + torch.tensordot(changes, moves[:, 0, [0, -1]], dims=1)


def _totals(objective: Objective, totals: np.ndarray, count: int) -> np.ndarray:
    """A series conserves its total. That is its snapshots' mean if they agree, and otherwise the last one's."""
    layout, species = objective.layout, objective.model.components
    drawn, generator = np.ones((count, len(layout.series), species)), np.random.default_rng(0)
    for index, series in enumerate(layout.series if objective.model.unit_mass else ()):
        own, errors = (array.reshape(-1, species)[series.states] for array in (totals, objective.smoothed.errors))
        scatter, error = np.log(own).std(0, ddof=1), errors.mean(0)
        agree = scatter < AGREEING * error
        spread = np.where(agree, np.maximum(scatter, error) / len(own) ** 0.5, errors[-1])
        drawn[:, index] = np.where(agree, own.mean(0), own[-1])
        drawn[1:, index] *= np.exp(spread * generator.standard_normal((count - 1, species)))
    return drawn
