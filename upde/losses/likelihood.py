"""The likelihood of observed profiles: a forward map, each profile's nuisances, an operator and a noise model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from upde.losses.evolved import EvolvedStates
from upde.losses.forward import ForwardMap
from upde.losses.initial_states import InitialStateSystem
from upde.losses.memory import Memory, Remembered
from upde.losses.steady import SteadyStates
from upde.losses.stepping import StepPlan
from upde.losses.term import DataTerm, Normal
from upde.measurement.channels import Channel, Linearized, refit_noise
from upde.measurement.nuisances import Nuisances, Placement, profiled_out
from upde.parameters.layout import Layout

NUMBERS_AT_ONCE = 1 << 14
"""The observations that one batch may hold. Each carries a row of the Jacobian."""

OF_NOISE, TOLERANCES = 0.1, (1e-6, 1e-2)
"""A time step's error may be this share of the data's relative noise, within these limits.

It is estimated at a lower order and at the worst node, and the snapshots' own error is about a tenth of it.
"""

SETTLED = 0.05
"""The terms, and each first state, have settled once they could gain so few nats: a third of a standard deviation."""

GROSS_MISFIT, FUTILE_GAIN = 9.0, 0.05
"""A misfit is gross if the residuals' mean square is so many times the noise's, which makes them three times its size.

A step that lowers such a loss by under the second share is far from making the model suit the data, and ends a descent.
"""


@dataclass(frozen=True)
class Shot:
    """How one channel's series are evolved, and the prior `widths` (series, count) of their first states' coefficients.

    When the widths were chosen, those states had so much `freedom`, and integrating them out cost `occam` nats.
    """

    stepping: StepPlan
    widths: Tensor
    restarts: Tensor | None = None
    occam: float = 0.0
    freedom: float = 0.0


@dataclass(frozen=True)
class Expansion:
    """A likelihood to second order: the `normal` equations of the terms, and how each channel's `starts` follow them.

    Where the series' misfit is gross, a gain of up to `futile` nats is not worth a step.
    """

    layout: Layout
    normal: Normal
    starts: Sequence[tuple[Channel, InitialStateSystem]] = ()
    futile: float = 0.0

    @property
    def negligible(self) -> float:
        """The nats of a step's promise that are not worth evolving the series for."""
        promises = [float(starts.promise.sum()) for _, starts in self.starts]
        return SETTLED * bool(promises) + min(sum(promises), SETTLED * len(self.layout.series)) + self.futile

    def moved(self, level: Tensor, change: Tensor, length: float = 1.0) -> Tensor:
        """The levels, with each first state that share of the way to its best after a `change` of the terms."""
        level = level.clone()
        for channel, starts in self.starts:
            coefficients = starts.coefficients + length * starts.step(change[None])[0]
            level[channel.firsts] = self.layout.first.level(coefficients, level[channel.firsts])
        return level


@dataclass(frozen=True)
class Likelihood(DataTerm):
    """−log likelihood of the `channels` under the model's own states, without the noise models' normalisers.

    Steady states continue the levels (states, size) in `anchor`, and each series begins at its first one there. The
    `shots` are keyed by their channels' series. Each profile's scale and shift are fitted anew for every value.

    The first states' prior is part of the loss. `value` holds them as they are, and `normal` lets them follow the
    terms. Where noise persists from one snapshot to the next, or a tiny misfit remains, profiles count with a `weight`
    below 1, which their precision already holds. A first snapshot keeps the noise that it showed without the model.
    """

    layout: Layout
    channels: Sequence[Channel]
    anchor: Tensor
    shots: Mapping[range, Shot]
    weight: float = 1.0
    memory: Memory = field(default_factory=Memory)

    @classmethod
    def near(cls, layout: Layout, channels: Sequence[Channel], level: Tensor) -> "Likelihood":
        """Anchored at these levels, and still to be `calibrated`. Every mode of a first state has the prior width 1."""
        anchor, shots = level.clone(), {}
        for channel in channels:
            if channel.series is not None:
                anchor[channel.firsts] = layout.first.guess(level[channel.firsts])
                shots[channel.series] = Shot(StepPlan(), level.new_ones(len(channel.series), len(layout.first.numbers)))
        return cls(layout, channels, anchor, shots)

    @property
    def timed(self) -> list[Channel]:
        """The channels of series."""
        return [channel for channel in self.channels if channel.series is not None]

    def shot(self, channel: Channel) -> Shot:
        """That of a channel of series."""
        assert channel.series is not None
        return self.shots[channel.series]

    def with_shots(self, shots: Sequence[Shot]) -> "Likelihood":
        """With another for each channel of series."""
        return replace(self, shots=dict(zip(self.shots, shots, strict=True)))

    def restarting(self, states: Tensor | None) -> "Likelihood":
        """With multiple shooting from all these states, or for None without."""
        restarts = [None if states is None else states[b.states].unflatten(0, (-1, b.firsts.step)) for b in self.timed]
        return self.with_shots(
            [replace(shot, restarts=of_channel) for shot, of_channel in zip(self.shots.values(), restarts, strict=True)]
        )

    def calibrated(self, values: Tensor) -> "Likelihood":
        """With the time steps that these values (1, n) need."""
        needed = [self.evolution(channel).needed_stepping(values, _tolerance(channel)) for channel in self.timed]
        return self.with_shots(
            [replace(shot, stepping=stepping) for shot, stepping in zip(self.shots.values(), needed, strict=True)]
        )

    def evolution(self, channel: Channel) -> EvolvedStates:
        """The forward map of a channel of series."""
        assert channel.series is not None
        times, shot = self.layout.series[channel.series[0]].times, self.shot(channel)
        return EvolvedStates(
            self.layout, channel.firsts, times, self.anchor[channel.firsts], shot.stepping, shot.restarts
        )

    def forward(self, channel: Channel) -> ForwardMap:
        """From values to a channel's levels."""
        if channel.series is None:
            return SteadyStates(self.layout, channel.states, self.anchor[channel.states])
        return Remembered(self.evolution(channel), self.memory)

    def nuisances(self, channel: Channel) -> Nuisances:
        """No snapshot can be shifted alone."""
        return Nuisances(self.layout.model, shifted=self.layout.symmetric and channel.series is None)

    def seen(self, values: Tensor) -> list[Channel]:
        """The channels through the instrument of the values (..., n)."""
        instrument = self.layout.instrument(values)
        return [channel.through(instrument) for channel in self.channels]

    def placed(self, channel: Channel, level: Tensor) -> tuple[Tensor, Placement]:
        """The levels at their best scales and shifts. Those are optimal, so they add nothing to a gradient."""
        anchor, found = self.anchor[channel.states], level.isfinite().all(-1, keepdim=True)
        level, nuisances = torch.where(found, level, anchor), self.nuisances(channel)
        placement = nuisances.fit(channel, level.detach(), anchor)
        return torch.where(found, nuisances.placed(level, placement), torch.nan), placement

    def batches(self, channel: Channel, count: int) -> Iterator[slice]:
        """So many values, in groups that are evaluated at once."""
        least = 256 if channel.series is None else 1  # A steady state's dense solve costs as much as so many points.
        points = max(channel.y.shape[1], self.layout.model.grid.size, least)
        size = max(1, NUMBERS_AT_ONCE // (len(channel.y) * points))
        return (slice(first, first + size) for first in range(0, count, size))

    def _channel_levels(self, channel: Channel, values: Tensor) -> Tensor:
        forward, instrument = self.forward(channel), self.layout.instrument
        batches = (values[members] for members in self.batches(channel, len(values)))
        return torch.cat(
            [self.placed(channel.through(instrument(batch)), forward.levels(batch))[0] for batch in batches]
        )

    def levels(self, values: Tensor) -> Tensor:
        """The predictions: each state's fitted level, (batch, states, size)."""
        return torch.cat([self._channel_levels(channel, values) for channel in self.channels], dim=1)

    def of_levels(self, levels: Tensor, values: Tensor) -> Tensor:
        """The loss of the levels (..., states, size) of all states, through the instrument of the values (..., n)."""
        return torch.stack([self._loss(channel, levels[..., channel.states, :]) for channel in self.seen(values)]).sum(
            0
        )

    def value(self, values: Tensor) -> Tensor:
        return torch.stack(
            [self._loss(channel, self._channel_levels(channel, values)) for channel in self.seen(values)]
        ).sum(0)

    def _loss(self, channel: Channel, level: Tensor) -> Tensor:
        misfit = channel.loss(level).sum(-1)
        if channel.series is None:
            return misfit
        coefficients = self.layout.first.coefficients(level[..., :: channel.firsts.step, :])
        return misfit + (coefficients / self.shot(channel).widths).square().sum((-2, -1)) / 2

    def given(self, channel: Channel) -> Tensor:
        """Which of a channel's profiles are first snapshots that the fit takes as they are."""
        return channel.is_first & (not self.layout.first.learned)

    def weighted(self, weight: float) -> "Likelihood":
        """With another weight."""
        ratios = [
            torch.where(channel.is_first, 1, self.anchor.new_tensor(weight / self.weight)) for channel in self.channels
        ]
        pairs = zip(self.channels, ratios, strict=True)
        return replace(
            self, channels=[b.with_precision(b.noise.precision * ratio[:, None]) for b, ratio in pairs], weight=weight
        )

    def with_fitted_noise(self, values: Tensor, freedom: float, *, known: bool) -> "Likelihood":
        """With the noise that the anchor's residuals show, at a fit whose values (1, n) have so much `freedom`."""
        firsts = torch.cat([channel.is_first for channel in self.channels])
        freedom += self.weight * sum(shot.freedom for shot in self.shots.values())
        each = freedom / len(firsts) + self.layout.model.unit_mass + self.layout.symmetric
        means = [channel.mean(self.anchor[channel.states]) for channel in self.seen(values[0])]
        channels = refit_noise(
            self.channels, means, torch.where(firsts, torch.inf, self.anchor.new_tensor(each)), known=known
        )
        channels = [
            new.with_precision(torch.where(old.is_first[:, None], old.noise.precision, new.noise.precision))
            for new, old in zip(channels, self.channels, strict=True)
        ]
        return replace(self, channels=channels, weight=1.0).weighted(self.weight)

    def normaliser(self, values: Tensor) -> float:
        """What the loss lacks of −log likelihood. The `weight` only widens it, and takes nothing off at the anchor."""
        plain = self.weighted(1.0)
        noises = [b.noise.with_precision(b.noise.precision * ~self.given(b)[:, None]) for b in plain.channels]
        total = sum(float(noise.normaliser(channel.y)) for noise, channel in zip(noises, self.channels, strict=True))
        if self.weight == 1:
            return total
        return total + float(plain.of_levels(self.anchor, values[0]) - self.of_levels(self.anchor, values[0]))

    def occam_of_nuisances(self, values: Tensor) -> float:
        """The nats that it costs to integrate the scales and shifts out, where the anchor is the fit."""
        return sum(float(self.nuisances(b).occam(b, self.anchor[b.states])) for b in self.seen(values[0]))

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        total = Normal.zeros(values, directions)
        for channel in self.channels:
            for members in self.batches(channel, len(values)):
                linearized = self.linearized(
                    channel, values[members], [of_unknown[members] for of_unknown in directions]
                )
                total.accumulate(
                    _normal_of(linearized)
                    if channel.series is None
                    else self.of_series(self.starts(channel, linearized)),
                    members,
                )
        return total

    def expanded(self, values: Tensor, directions: Sequence[Tensor]) -> Expansion:
        """At the values (1, n)."""
        starts = [
            (channel, self.starts(channel, self.linearized(channel, values, directions))) for channel in self.timed
        ]
        steady = replace(self, channels=[channel for channel in self.channels if channel.series is None])
        parts = [steady.normal(values, directions), *(self.of_series(of_channel) for _, of_channel in starts)]
        of_series = sum(float(channel_starts.data.loss.sum()) for _, channel_starts in starts)
        gross = bool(starts) and self._mean_square(of_series / self.weight) > GROSS_MISFIT
        return Expansion(self.layout, Normal.total(parts), starts, FUTILE_GAIN * of_series if gross else 0.0)

    def _mean_square(self, loss: float) -> float:
        """That of the series' residuals in units of the noise, if they have this unweighted loss."""
        return 2 * loss / sum(int(channel.present.sum()) for channel in self.timed)

    def misfits_grossly(self, values: Tensor) -> bool:
        """Whether the series are far further from the model with these values (1, n) than their noise allows."""
        plain = self.weighted(1.0)
        return GROSS_MISFIT < self._mean_square(float(replace(plain, channels=plain.timed).value(values))) < math.inf

    def grouped(self, values: Tensor, directions: Sequence[Tensor], groups: np.ndarray) -> tuple[list[Normal], float]:
        """The normal equations of each group of states by itself, for values (1, n). State i is in `groups[i]`.

        Also returns the nats that it costs to integrate the first states out.
        """
        totals, occam = [Normal.zeros(values, directions) for _ in range(groups.max() + 1)], 0.0
        for channel in self.channels:
            linearized = self.linearized(channel, values, directions)
            if channel.series is None:
                for group in np.unique(groups[channel.states]):
                    states = np.flatnonzero(groups[channel.states] == group)
                    totals[group].accumulate(_normal_of(Linearized(*(part[:, states] for part in linearized))))
                continue
            starts = self.starts(channel, linearized)
            occam += starts.occam
            for group in np.unique(groups[channel.firsts]):
                totals[group].accumulate(self.of_series(starts, np.flatnonzero(groups[channel.firsts] == group)))
        return totals, occam

    def starts(self, channel: Channel, linearized: Linearized) -> InitialStateSystem:
        """A channel's series, from the linearisation of their snapshots."""
        return InitialStateSystem.of(linearized, self.evolution(channel).coefficients, self.shot(channel).widths)

    def of_series(self, starts: InitialStateSystem, which: np.ndarray | slice = slice(None)) -> Normal:
        """The normal equations of some of a channel's series together."""
        return Normal(*(part[:, which].sum(1) for part in starts.normal))

    def linearized(self, channel: Channel, values: Tensor, directions: Sequence[Tensor]) -> Linearized:
        """Along the directions, and then along the coefficients of each series' own first state."""
        level, moves = self.forward(channel).tangents(values, self.layout.of_tables(directions))
        level, placement = self.placed(channel.through(self.layout.instrument(values)), level)
        return self.profiled(channel, values, directions, level, self.nuisances(channel).moved(moves, placement))

    def profiled(
        self, channel: Channel, values: Tensor, directions: Sequence[Tensor], level: Tensor, moves: Tensor
    ) -> Linearized:
        """Each state's loss, residuals and Jacobian, without what its nuisances can imitate.

        The levels make these `moves` along the directions that they feel, and then along any first states' own.
        """
        layout, nuisances = self.layout, self.nuisances(channel)
        columns = torch.cat([nuisances.directions(level.nan_to_num()), moves.movedim(0, -1)], dim=-1)
        changes = layout.instrument_changes(values, directions)
        loss, residual, jacobian = channel.through(layout.instrument(values)).linearized(level, columns, changes)
        felt = nuisances.count + sum(of_unknown.shape[1] for of_unknown in layout.of_tables(directions))
        by_nuisances, by_terms, by_firsts, by_instrument = jacobian.tensor_split(
            [nuisances.count, felt, columns.shape[-1]], dim=-1
        )
        by_unknowns = torch.cat([by_terms, by_instrument, by_firsts], dim=-1)
        by_state = loss.view(*level.shape[:-1], -1).sum(-1)
        return Linearized(by_state, residual, profiled_out(by_unknowns, by_nuisances))


def _normal_of(states: Linearized) -> Normal:
    """The normal equations of some states together."""
    normal = Normal.of(states.residual.flatten(1), states.jacobian.flatten(1, 2).mT)
    return normal._replace(loss=states.loss.sum(-1))


def _tolerance(channel: Channel) -> float:
    """From the snapshots that are reached by time steps, which the first is not."""
    signal = (channel.noise.score(channel.y, channel.y).weight * channel.y)[
        channel.present & ~channel.is_first[:, None]
    ]
    return float((OF_NOISE / signal.square().mean().sqrt()).clamp(*TOLERANCES))
