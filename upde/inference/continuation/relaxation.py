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
from upde.measurement.channels import Block
from upde.measurement.nuisances import Nuisances
from upde.numerics.schur import Elimination
from upde.parameters.layout import Layout
from upde.parameters.parametrisations import Parametrisation

HELD = 1e9
"""The curvature that holds a coordinate: far above any data's, and still harmless to the rounding of a loss."""


@dataclass(frozen=True)
class Relaxed:
    """The steady `blocks`' misfit + ½ |imbalance / slack|² + ½ |asymmetry / slack|², plus any loss on the `series`.

    A faint pattern on a negative background has next to no imbalance, so the penalty would reward optics that flatten
    the levels. It `holds_optics` where they are until the imbalance is small anyway.
    """

    layout: Layout
    chart: Parametrisation
    space: LevelSpace
    blocks: Sequence[Block]
    series: SeriesLoss | None
    slack: float
    holds_optics: bool = True

    @property
    def _stiffness(self) -> float:
        return 1 / (self.slack * self.space.unit)

    def _system(self, values: Tensor, block: Block) -> Balance:
        tables = self.layout.tables(values, block.states)
        return Balance(self.layout.model, {name: table[0] for name, table in tables.items()}, symmetric=False)

    def _weighted(self, imbalance: Tensor) -> Tensor:
        """In the levels' basis and in units of the slack. A profile's scale is no imbalance."""
        unscaled = Nuisances(self.layout.model, shifted=False).without_scale(imbalance)
        return self.space.reduced(unscaled) * self._stiffness

    def imbalances(self, point: Point) -> list[Tensor]:
        """Each block's weighted residual of the equation, (states, m)."""
        values = self.chart.values(point.c[None])
        return [self._weighted(self._system(values, b).residual(point.level[b.states])) for b in self.blocks]

    def _asymmetry(self, level: Tensor, block: Block) -> Tensor:
        return (self.space.forbidden(block.states) @ self.space.reduced(level)[..., None])[..., 0] * self._stiffness

    def misfit(self, point: Point) -> Tensor:
        total = point.c.new_zeros(()) if self.series is None else self.series.value(point)
        optics = self.layout.optics(self.chart.values(point.c[None])[0])
        for block, imbalance in zip(self.blocks, self.imbalances(point), strict=True):
            level = point.level[block.states]
            penalty = imbalance.square().sum() + self._asymmetry(level, block).square().sum()
            total = total + block.through(optics).loss(level).sum() + penalty / 2
        return total

    def linearized(self, point: Point) -> "_Linearization":
        values, directions = self.chart.jacobian(point.c[None])
        total, eliminated = Normal.zeros(values, directions), []
        series = None if self.series is None else self.series.expanded(point)
        if series is not None:
            total.accumulate(series.normal)
        for block in self.blocks:
            normal, of_block = self._eliminated(block, point.level[block.states], values, directions)
            total.accumulate(normal)
            eliminated.append(of_block)
        if self.holds_optics:
            total.matrix[0].diagonal()[sum(of_unknown.shape[1] for of_unknown in self.layout.felt(directions)) :] += (
                HELD
            )
        return _Linearization(self, point, Information.at(point.c, total), eliminated, series)

    def _eliminated(
        self, block: Block, level: Tensor, values: Tensor, directions: Sequence[Tensor]
    ) -> tuple[Normal, "_Eliminated"]:
        """One block's normal equations in the coordinates alone: the Schur complement of its levels."""
        system, basis = self._system(values, block), self.space.basis
        imbalance, asymmetry = self._weighted(system.residual(level)), self._asymmetry(level, block)
        changes = self.layout.changes(values, self.layout.felt(directions), block.states)
        by_terms = torch.cat([system.sensitivity(level, {n: v[:, 0] for n, v in change.items()}) for change in changes])
        by_c = self._weighted(by_terms).permute(1, 2, 0).contiguous()
        images = system.derivative(level)(basis.T[:, None].expand(-1, len(level), -1))
        by_level = self._weighted(images).permute(1, 2, 0)
        of_optics = {name: change[0] for name, change in self.layout.optics_changes(values, directions).items()}
        data = block.through(self.layout.optics(values[0])).linearized(level, basis, of_optics)
        by_data, by_optics = data.jacobian.tensor_split([basis.shape[1]], dim=-1)

        curvature = by_data.mT @ by_data + by_level.mT @ by_level
        curvature += self.space.forbidden(block.states) * self._stiffness**2
        width = FREE_LEVEL * self.space.unit
        lower = cholesky(curvature * width**2) / width
        slope = (data.residual[:, None] @ by_data + imbalance[:, None] @ by_level)[:, 0]
        mixed = torch.cat([by_level.mT @ by_c, by_data.mT @ by_optics], dim=-1)
        levels = Elimination.of(lower, slope + asymmetry * self._stiffness, mixed)

        optical = torch.arange(by_c.shape[-1], mixed.shape[-1], device=level.device)
        by_c = pad(by_c, (0, len(optical)))
        held = Normal.of(imbalance.flatten()[None], by_c.flatten(0, 1).T[None])
        of_data = Normal.of(data.residual.flatten()[None], by_optics.flatten(0, 1).T[None])
        held.accumulate(of_data._replace(loss=data.loss.sum() + asymmetry.square().sum() / 2), rows=optical)
        normal = Normal(*(whole - taken for whole, taken in zip(held, levels.total_reduction(), strict=True)))
        return normal, _Eliminated(block.states, imbalance, by_level, by_c, levels)


@dataclass(frozen=True)
class _Eliminated:
    """One block's imbalance with its derivatives, and the elimination of its `levels`."""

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
    blocks: Sequence[_Eliminated]
    series: Expansion | None

    @property
    def negligible(self) -> float:
        return 0.0 if self.series is None else self.series.negligible

    def trials(self, goal: Gaussian, length: float) -> Iterator[Point]:
        change = goal.mean - self.point.c
        level = self.point.level + length * self._level_step([block.levels for block in self.blocks], change)
        if self.series is not None:
            level = self.series.moved(level, change, length)
        yield (trial := self.point.towards(goal, length, level))
        if self.blocks:
            yield self._corrected(trial, goal)

    def _level_step(self, eliminations: Sequence[Elimination], change: Tensor) -> Tensor:
        """The levels' best answer to a change of the coordinates."""
        step = torch.zeros_like(self.point.level)
        for block, elimination in zip(self.blocks, eliminations, strict=True):
            step[block.states] = self.problem.space.expanded(elimination.best_inner(change[:, None])[..., 0])
        return step

    def _corrected(self, trial: Point, goal: Gaussian) -> Point:
        """A second-order correction: undo the equation's curvature, which a tight slack magnifies."""
        gradient = torch.zeros_like(trial.c)
        eliminations = []
        moved = self.problem.space.reduced(trial.level - self.point.level)[..., None]
        for block, imbalance in zip(self.blocks, self.problem.imbalances(trial), strict=True):
            linear = (block.by_level @ moved[block.states])[..., 0] + block.by_c @ (trial.c - self.point.c)
            error = imbalance - block.imbalance - linear
            levels = block.levels.with_gradient((error[:, None] @ block.by_level)[:, 0])
            eliminations.append(levels)
            gradient += error.flatten() @ block.by_c.flatten(0, 1) - levels.total_gradient_reduction()
        white = -torch.cholesky_solve((gradient @ goal.factor)[:, None], goal.lower)[:, 0]
        change = goal.factor @ white
        return Point(trial.c + change, trial.white + white, trial.level + self._level_step(eliminations, change))
