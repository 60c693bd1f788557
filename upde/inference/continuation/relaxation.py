"""The likelihood with the equation as a penalty: each profile has a free level, which need only be nearly steady.

Nested solves cannot start a fit, because a state near a bifurcation vanishes under a small change of the kernel. Here
nothing vanishes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.analysis.solver import Balance
from upde.bayes.gaussian import Gaussian, Information, cholesky
from upde.inference.continuation.levels import LevelSpace
from upde.inference.continuation.series import SeriesLoss
from upde.inference.descent import Point
from upde.inference.settings import FREE_LEVEL
from upde.losses.likelihood import Expansion
from upde.losses.term import Normal
from upde.measurement.channels import Channel
from upde.measurement.nuisances import Nuisances
from upde.numerics.schur import Elimination
from upde.parameters.layout import Layout
from upde.parameters.parametrisations import JointParametrisation

HELD = 1e9
"""The curvature that holds a coordinate: far above any data's, and still harmless to the rounding of a loss."""


@dataclass(frozen=True)
class Relaxed:
    """The steady `channels`' misfit + ½ |imbalance / slack|² + ½ |asymmetry / slack|², plus any loss on the `series`.

    A faint pattern on a negative background has next to no imbalance, so the penalty would reward instrument that
    flatten the levels. It `holds_instrument` where they are until the imbalance is small anyway.
    """

    layout: Layout
    parametrisation: JointParametrisation
    space: LevelSpace
    channels: Sequence[Channel]
    series: SeriesLoss | None
    slack: float
    holds_instrument: bool = True

    @property
    def _stiffness(self) -> float:
        return 1 / (self.slack * self.space.unit)

    def _system(self, values: Tensor, channel: Channel) -> Balance:
        tables = self.layout.tables(values, channel.states)
        return Balance(self.layout.model, {name: table[0] for name, table in tables.items()}, symmetric=False)

    def _weighted(self, imbalance: Tensor) -> Tensor:
        """In the levels' basis and in units of the slack. A profile's scale is no imbalance."""
        unscaled = Nuisances(self.layout.model, shifted=False).without_scale(imbalance)
        return self.space.reduced(unscaled) * self._stiffness

    def imbalances(self, point: Point) -> list[Tensor]:
        """Each channel's weighted residual of the equation, (states, m)."""
        values = self.parametrisation.values(point.c[None])
        return [self._weighted(self._system(values, b).residual(point.level[b.states])) for b in self.channels]

    def _asymmetry(self, level: Tensor, channel: Channel) -> Tensor:
        return (self.space.forbidden(channel.states) @ self.space.reduced(level)[..., None])[..., 0] * self._stiffness

    def misfit(self, point: Point) -> Tensor:
        total = point.c.new_zeros(()) if self.series is None else self.series.value(point)
        instrument = self.layout.instrument(self.parametrisation.values(point.c[None])[0])
        for channel, imbalance in zip(self.channels, self.imbalances(point), strict=True):
            level = point.level[channel.states]
            penalty = imbalance.square().sum() + self._asymmetry(level, channel).square().sum()
            total = total + channel.through(instrument).loss(level).sum() + penalty / 2
        return total

    def linearized(self, point: Point) -> "_Linearization":
        values, directions = self.parametrisation.jacobian(point.c[None])
        total, eliminated = Normal.zeros(values, directions), []
        series = None if self.series is None else self.series.expanded(point)
        if series is not None:
            total.accumulate(series.normal)
        for channel in self.channels:
            normal, of_channel = self._eliminated(channel, point.level[channel.states], values, directions)
            total.accumulate(normal)
            eliminated.append(of_channel)
        if self.holds_instrument:
            total.matrix[0].diagonal()[
                sum(of_unknown.shape[1] for of_unknown in self.layout.of_tables(directions)) :
            ] += HELD
        return _Linearization(self, point, Information.at(point.c, total), eliminated, series)

    def _eliminated(
        self, channel: Channel, level: Tensor, values: Tensor, directions: Sequence[Tensor]
    ) -> tuple[Normal, "_Eliminated"]:
        """One channel's normal equations in the coordinates alone: the Schur complement of its levels."""
        system, basis = self._system(values, channel), self.space.basis
        imbalance, asymmetry = self._weighted(system.residual(level)), self._asymmetry(level, channel)
        changes = self.layout.changes(values, self.layout.of_tables(directions), channel.states)
        by_terms = torch.cat([system.sensitivity(level, {n: v[:, 0] for n, v in change.items()}) for change in changes])
        by_c = self._weighted(by_terms).permute(1, 2, 0).contiguous()
        images = system.derivative(level)(basis.T[:, None].expand(-1, len(level), -1))
        by_level = self._weighted(images).permute(1, 2, 0)
        of_instrument = {name: change[0] for name, change in self.layout.instrument_changes(values, directions).items()}
        data = channel.through(self.layout.instrument(values[0])).linearized(level, basis, of_instrument)
        by_data, by_instrument = data.jacobian.tensor_split([basis.shape[1]], dim=-1)

        curvature = by_data.mT @ by_data + by_level.mT @ by_level
        curvature += self.space.forbidden(channel.states) * self._stiffness**2
        width = FREE_LEVEL * self.space.unit
        lower = cholesky(curvature * width**2) / width
        slope = (data.residual[:, None] @ by_data + imbalance[:, None] @ by_level)[:, 0]
        mixed = torch.cat([by_level.mT @ by_c, by_data.mT @ by_instrument], dim=-1)
        levels = Elimination.of(lower, slope + asymmetry * self._stiffness, mixed)

        optical = torch.arange(by_c.shape[-1], mixed.shape[-1], device=level.device)
        by_c = pad(by_c, (0, len(optical)))
        held = Normal.of(imbalance.flatten()[None], by_c.flatten(0, 1).T[None])
        of_data = Normal.of(data.residual.flatten()[None], by_instrument.flatten(0, 1).T[None])
        held.accumulate(of_data._replace(loss=data.loss.sum() + asymmetry.square().sum() / 2), rows=optical)
        normal = Normal(*(whole - taken for whole, taken in zip(held, levels.total_reduction(), strict=True)))
        return normal, _Eliminated(channel.states, imbalance, by_level, by_c, levels)


@dataclass(frozen=True)
class _Eliminated:
    """One channel's imbalance with its derivatives, and the elimination of its `levels`."""

    states: slice
    imbalance: Tensor
    by_level: Tensor
    by_c: Tensor
    levels: Elimination


@dataclass(frozen=True)
class _Linearization:
    problem: Relaxed
    point: Point
    information: Information
    channels: Sequence[_Eliminated]
    series: Expansion | None

    @property
    def negligible(self) -> float:
        return 0.0 if self.series is None else self.series.negligible

    def trials(self, goal: Gaussian, length: float) -> Iterator[Point]:
        change = goal.mean - self.point.c
        level = self.point.level + length * self._level_step([channel.levels for channel in self.channels], change)
        if self.series is not None:
            level = self.series.moved(level, change, length)
        yield (trial := self.point.towards(goal, length, level))
        if self.channels:
            yield self._corrected(trial, goal)

    def _level_step(self, eliminations: Sequence[Elimination], change: Tensor) -> Tensor:
        """The levels' best answer to a change of the coordinates."""
        step = torch.zeros_like(self.point.level)
        for channel, elimination in zip(self.channels, eliminations, strict=True):
            step[channel.states] = self.problem.space.expanded(elimination.best_inner(change[:, None])[..., 0])
        return step

    def _corrected(self, trial: Point, goal: Gaussian) -> Point:
        """A second-order correction: undo the equation's curvature, which a tight slack magnifies."""
        gradient = torch.zeros_like(trial.c)
        eliminations = []
        moved = self.problem.space.reduced(trial.level - self.point.level)[..., None]
        for channel, imbalance in zip(self.channels, self.problem.imbalances(trial), strict=True):
            linear = (channel.by_level @ moved[channel.states])[..., 0] + channel.by_c @ (trial.c - self.point.c)
            error = imbalance - channel.imbalance - linear
            levels = channel.levels.with_gradient((error[:, None] @ channel.by_level)[:, 0])
            eliminations.append(levels)
            gradient += error.flatten() @ channel.by_c.flatten(0, 1) - levels.total_gradient_reduction()
        white = -torch.cholesky_solve((gradient @ goal.factor)[:, None], goal.lower)[:, 0]
        change = goal.factor @ white
        return Point(trial.c + change, trial.white + white, trial.level + self._level_step(eliminations, change))
