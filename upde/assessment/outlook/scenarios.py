"""The joint draws that a fit keeps for its forecasts: the model's tables, and where each series began and ended."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.assessment.answers import Scenarios
from upde.assessment.estimates import Fitted
from upde.assessment.findings.curves import Sample
from upde.assessment.findings.draws import DRAWS, ModeDraws
from upde.inference.objective import Objective
from upde.losses.likelihood import Likelihood
from upde.losses.memory import Memory
from upde.losses.series import drawn_ends, shot_from
from upde.losses.term import DataTerm
from upde.numerics.isolation import isolated
from upde.parameters.layout import Layout

SCENARIOS = 200
"""Each is evolved for every forecast. Five lie beyond each end of a band, which fixes it to a tenth of its width."""

CONTRADICTED_FACTOR, CONTRADICTED_MARGIN = 3.0, 10.0
"""A Gaussian draw loses χ²/2 nats. In any dimension, it hardly ever passes this multiple of its median by so many."""

AGREEING = 2.0
"""Totals agree if they scatter by under this many times their error, which five equal ones miss once in 300 times."""


@isolated()
@torch.no_grad()
def scenarios(
    objective: Objective, term: DataTerm, estimate: Sample, draws: Sequence[ModeDraws], fitted: Fitted | None
) -> Scenarios:
    """`term` is the data term at the estimate."""
    layout, kept = (
        objective.layout,
        [(of_mode, count) for of_mode in draws if (count := len(of_mode) * SCENARIOS // DRAWS)],
    )
    values = torch.cat([estimate.values, *(of_mode.sample.values[:count] for of_mode, count in kept)])
    ends = values.new_zeros(len(values), 2, len(layout.series), *layout.model.state_shape)
    if isinstance(term, Likelihood) and layout.series:
        term = replace(term, memory=Memory())  # As in another process, so that the bits are the same.
        levels = torch.cat([_fitted_ends(term), *(_ends(term, *entry) for entry in kept)])
        ends = layout.model.decode(levels.unflatten(-1, layout.model.state_shape))
        ends = ends.clamp_min(0) if layout.model.positive else ends
        if layout.model.interacts():
            credible = _credible(term, values, levels[:, 0])
            values, ends = values[credible], ends[credible]
    first, last = map(_stored, ends.unbind(1))
    totals = _totals(objective, np.zeros(0) if fitted is None else fitted.totals, len(values))
    return Scenarios(_tables(layout, values), first, last, totals)


def _credible(likelihood: Likelihood, values: Tensor, firsts: Tensor) -> Tensor:
    """Which scenarios the series themselves allow, when evolved in full from their `firsts`. The first is the estimate.

    A rough kernel can make short waves explode. The linearised posterior misses that, as the fitted states hold none.
    """
    loss = shot_from(likelihood, values, firsts).nan_to_num(torch.inf)
    excess = (loss - loss[0]).clamp_min(0)
    return excess.isfinite() & (excess <= CONTRADICTED_FACTOR * excess.median() + CONTRADICTED_MARGIN)


def _stored(array: Tensor) -> np.ndarray:
    """Single precision halves the run folder, and is far finer than any band."""
    return array.cpu().numpy().astype(np.float32)


def _tables(layout: Layout, values: Tensor) -> dict[str, np.ndarray]:
    shares = layout.split(values)
    tables = {name: factors.expand(len(values), -1) for name, factors in layout.factors.items()}
    tables |= {
        unknown.name: unknown.table(shares[unknown.name], slice(None))
        for unknown in layout.terms
        if unknown.name in tables
    }
    tables |= {
        effect.target: effect.altered(tables[effect.target], shares[effect.name], slice(None))
        for effect in layout.effects
    }
    tables |= {
        function.name: function.term.assemble(function.grid, function.by_copy(shares[function.name]))
        for function in layout.functions
    }
    return {name: _stored(table) for name, table in tables.items()}


def _fitted_ends(likelihood: Likelihood) -> Tensor:
    """The first and last level (1, 2, series, size) of each series, where the anchor is the fit."""
    series = likelihood.layout.series
    return likelihood.anchor[None, [[one.states.start for one in series], [one.states.stop - 1 for one in series]], :]


def _ends(likelihood: Likelihood, draws: ModeDraws, count: int) -> Tensor:
    """The same for some of one mode's draws."""
    centre, generator = draws.mode.coefficients, torch.Generator().manual_seed(0)
    values, directions = likelihood.layout.by_coefficients.jacobian(centre[None])
    changes = draws.coefficients[:count] - centre
    return drawn_ends(likelihood.calibrated(values), values, directions, changes, generator)


def _totals(objective: Objective, totals: np.ndarray, count: int) -> np.ndarray:
    """A series conserves its total. That is its snapshots' mean if they agree, and otherwise the last one's."""
    layout, species = objective.layout, objective.model.components
    drawn, generator = np.ones((count, len(layout.series), species)), np.random.default_rng(0)
    for index, series in enumerate(layout.series if objective.model.unit_mass else ()):
        series_totals, errors = (
            array.reshape(-1, species)[series.states] for array in (totals, objective.smoothed.errors)
        )
        scatter, error = np.log(series_totals).std(0, ddof=1), errors.mean(0)
        agree = scatter < AGREEING * error
        spread = np.where(agree, np.maximum(scatter, error) / len(series_totals) ** 0.5, errors[-1])
        drawn[:, index] = np.where(agree, series_totals.mean(0), series_totals[-1])
        drawn[1:, index] *= np.exp(spread * generator.standard_normal((count - 1, species)))
    return drawn
