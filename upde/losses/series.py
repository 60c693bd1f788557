"""What a fit asks of a likelihood's time series, beyond their loss."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.losses.initial_states import InitialStateSystem
from upde.losses.likelihood import SETTLED, Expansion, Likelihood
from upde.losses.term import Normal
from upde.measurement.channels import Channel, Linearized
from upde.measurement.persistence import score_variances

SETTLING_STEPS = 5
"""First states that are already near their best take few steps."""


def settled(likelihood: Likelihood, values: Tensor) -> Likelihood:
    """Anchored at its own levels for these values (1, n), with the first states that suit them best."""
    fitted = replace(likelihood, anchor=likelihood.levels(values)[0])
    for _ in range(SETTLING_STEPS if likelihood.timed and likelihood.layout.first.learned else 0):
        starts = starts_alone(fitted, values)
        if not sum(float(of_channel.promise.sum()) for _, of_channel in starts) > SETTLED * len(
            likelihood.layout.series
        ):
            break
        moved = Expansion(fitted.layout, Normal.zeros(values, []), starts).moved(fitted.anchor, values.new_zeros(0))
        trial = replace(fitted, anchor=replace(fitted, anchor=moved).levels(values)[0])
        if not trial.of_levels(trial.anchor, values[0]) < fitted.of_levels(fitted.anchor, values[0]):
            break
        fitted = trial
    return fitted


def with_fitted_series(likelihood: Likelihood, values: Tensor) -> Likelihood:
    """With the series' own levels for these values (1, n) in the anchor. Those of steady states stay."""
    anchor = likelihood.anchor.clone()
    for channel in likelihood.timed:
        anchor[channel.states] = replace(likelihood, channels=[channel]).levels(values)[0]
    return replace(likelihood, anchor=anchor)


def starts_alone(likelihood: Likelihood, values: Tensor) -> list[tuple[Channel, InitialStateSystem]]:
    """What the data say about the first states, while the terms have these values (1, n)."""
    return [
        (channel, likelihood.starts(channel, likelihood.linearized(channel, values, [])))
        for channel in likelihood.timed
    ]


def tempered(likelihood: Likelihood, values: Tensor, directions: Sequence[Tensor]) -> Likelihood:
    """With the weight that undoes the greatest design effect on any term, at a fit with these values (1, n)."""
    if not likelihood.timed:
        return likelihood
    variances = np.sum(
        [_score_variances(likelihood, channel, values, directions) for channel in likelihood.timed], axis=0
    )
    by_term = np.add.reduceat(
        variances, np.cumsum([0, *(of_unknown.shape[1] for of_unknown in directions[:-1])]), axis=1
    )
    effects = np.nan_to_num(by_term[0] / by_term[1].clip(min=1e-300))[: len(likelihood.layout.terms)]
    return likelihood.weighted(min(1.0, likelihood.weight / max(float(effects.max()), 1e-300)))


def _score_variances(
    likelihood: Likelihood, channel: Channel, values: Tensor, directions: Sequence[Tensor]
) -> np.ndarray:
    """The residuals are deviances, which stay moderate where next to nothing is expected."""
    linearized = likelihood.linearized(channel, values, directions)
    starts = likelihood.starts(channel, linearized)
    mean = channel.through(likelihood.layout.instrument(values[0])).mean(likelihood.anchor[channel.states])
    score = channel.noise.score(channel.y, mean)
    shape = (len(starts.widths), -1, likelihood.layout.model.components, channel.y.shape[1])
    residuals = (score.residual.sign() * (2 * score.loss).clamp_min(0).sqrt()).reshape(shape)
    jacobian = linearized.jacobian.reshape(len(starts.widths), -1, linearized.jacobian.shape[-1])
    jacobian = jacobian[..., : starts.terms] + jacobian[..., starts.terms :] @ starts.response[0]
    return np.stack(score_variances(residuals.cpu().numpy(), jacobian.reshape(*shape, starts.terms).cpu().numpy()))


def later_curvature(likelihood: Likelihood, values: Tensor, directions: Sequence[Tensor], time: float) -> Tensor:
    """The curvature (p, p) that one more snapshot of each series would add, if measured like its last one."""
    total, felt = Normal.zeros(values, directions).matrix[0], likelihood.layout.of_tables(directions)
    for channel in likelihood.timed:
        evolution, nuisances, count = likelihood.evolution(channel), likelihood.nuisances(channel), channel.firsts.step
        level, moves = replace(evolution, times=(*evolution.times, time)).tangents(values, felt)
        views = []
        for kept in (slice(0, count), slice(1, None)):  # In the second, the new snapshot takes the last one's place.
            window, moved = (v.unflatten(-2, (-1, count + 1))[..., kept, :].flatten(-3, -2) for v in (level, moves))
            window = nuisances.placed(window, nuisances.matching(window, likelihood.anchor[channel.states]))
            views.append(
                [v.unflatten(1, (-1, count)) for v in likelihood.profiled(channel, values, directions, window, moved)]
            )
        longer = Linearized(
            *(torch.cat([old, new[:, :, -1:]], dim=2).flatten(1, 2) for old, new in zip(*views, strict=True))
        )
        observed = Linearized(*(old.flatten(1, 2) for old in views[0]))
        after, before = (
            likelihood.of_series(likelihood.starts(channel, snapshots)).matrix[0] for snapshots in (longer, observed)
        )
        total = total + after - before
    return total


def drawn_ends(
    likelihood: Likelihood, values: Tensor, directions: Sequence[Tensor], changes: Tensor, generator: torch.Generator
) -> Tensor:
    """Each series' first and last level (k, 2, series, size), for k changes of the terms and random first states.

    They are linearised, as the posterior is. Evolved in full, a Gaussian draw would drift off the data, as growing
    patterns magnify its error of second order.
    """
    ends, felt = [], likelihood.layout.of_tables(directions)
    of_terms = changes[:, None, : sum(of_unknown.shape[1] for of_unknown in felt)]
    for channel in likelihood.timed:
        level, moves = likelihood.forward(channel).tangents(values, felt)
        nuisances, count = likelihood.nuisances(channel), channel.firsts.step
        placed = nuisances.placed(level, nuisances.matching(level, likelihood.anchor[channel.states]))
        starts = likelihood.starts(channel, likelihood.profiled(channel, values, directions, placed, moves))
        of_firsts = starts.step(changes) + starts.scatter(len(changes), generator)
        steps = torch.cat([of_terms.expand(-1, of_firsts.shape[1], -1), of_firsts], dim=-1)
        level, moves = (v.unflatten(-2, (-1, count))[..., [0, -1], :] for v in (level[0], moves[:, 0]))
        ends.append(level.transpose(0, 1) + torch.einsum("ksp,psen->kesn", steps, moves))
    return torch.cat(ends, dim=2)


def shot_from(likelihood: Likelihood, values: Tensor, firsts: Tensor) -> Tensor:
    """The series' loss (k,) for k values, each with first levels (k, series, size) of its own."""
    total = values.new_zeros(len(values))
    for channel in likelihood.timed:
        assert channel.series is not None
        starts, evolution = firsts[:, channel.series.start : channel.series.stop], likelihood.evolution(channel)
        for members in likelihood.batches(channel, len(values)):
            level = replace(evolution, start=starts[members]).levels(values[members])
            seen = channel.through(likelihood.layout.instrument(values[members]))
            total[members] += seen.loss(likelihood.placed(seen, level)[0]).sum(-1)
    return total
