"""The fit with the equation as a penalty: each profile has a free level, which need only be nearly steady.

Nested solves cannot start a fit, because a state near a bifurcation vanishes under a small change of the kernel. Here
nothing vanishes. Raising the penalty in stages leads from the smoothed data to exact steady states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.analysis.solver import Balance
from upde.bayes.gaussian import Information, Posterior, Prior, cholesky
from upde.inference.smoothing import FLAT
from upde.losses.likelihood import Likelihood, without_scale
from upde.losses.weak import WeakForm
from upde.measurement.blocks import Block
from upde.parameters.layout import Unknowns
from upde.terms.fourier import PLANE_MODES, fourier_modes

SeriesLoss = WeakForm | Likelihood


@dataclass(frozen=True)
class Point:
    """Coefficients, the same as white noise under the current prior, and all states' levels."""

    c: Tensor
    white: Tensor
    level: Tensor


@dataclass(frozen=True)
class _Eliminated:
    """One block's Gauss–Newton system, with its levels solved for. All of it is whitened by the slack."""

    lower: Tensor
    by_level: Tensor
    by_coefficient: Tensor
    coupling: Tensor
    pull: Tensor
    residual: Tensor


class Relaxed:
    """Minimises data misfit + ½ |balance / slack|² + prior over the steady blocks, plus `extra`, a loss on time series.

    A state is held to the symmetry in `repeats`. On a plane, levels and the balance keep only their low modes.
    """

    def __init__(self, unknowns: Unknowns, blocks: Sequence[Block], repeats: Sequence[int], unit: float) -> None:
        """`unit` is the size of a level."""
        self.unknowns, self.unit, grid = unknowns, unit, unknowns.model.grid
        self.blocks = [block for block in blocks if block.series is None]
        self.extra: SeriesLoss | None = None
        self._remembered: tuple = (None, None, None)
        if grid.dims == 1:
            basis = torch.eye(grid.size, dtype=torch.float64, device=grid.device)
        else:
            t = grid.scaled(grid.nodes.reshape(-1, grid.dims))
            modes = fourier_modes(t, "periodic", min(PLANE_MODES, min(grid.shape) // 2 - 1))[1]
            basis = (modes / modes.norm(dim=1, keepdim=True)).T
        self._basis, self._complete = torch.block_diag(*[basis] * unknowns.species), grid.dims == 1
        orders = sorted(set(repeats))
        self._forbidden = torch.stack([self._asymmetric(order) for order in orders])
        self._order = torch.tensor([orders.index(m) for m in repeats], device=grid.device)

    def _reduced(self, v: Tensor) -> Tensor:
        """Flat fields in the basis."""
        return v if self._complete else v @ self._basis

    def _asymmetric(self, order: int) -> Tensor:
        """The projector, in the basis, on what a level that repeats `order` times lacks."""
        grid, rows = self.unknowns.model.grid, self._basis.T
        if order == 1:
            return rows.new_zeros(len(rows), len(rows))
        if order == FLAT:
            return self._reduced(rows - rows.mean(-1, keepdim=True))
        modes = grid.to_modes(rows)
        return grid.from_modes(modes * (torch.arange(modes.shape[-1], device=grid.device) % order > 0))

    def _system(self, c: Tensor, block: Block) -> Balance:
        tables = self.unknowns.tables(self.unknowns.expand(c)[None], block.states)
        return Balance(self.unknowns.model, {name: table[0] for name, table in tables.items()}, symmetric=False)

    def _weighted(self, system: Balance, balance: Tensor, slack: float) -> Tensor:
        return self._reduced(without_scale(system, balance)) / (slack * self.unit)

    def _asymmetry(self, level: Tensor, block: Block, slack: float) -> Tensor:
        return (self._forbidden[self._order[block.states]] @ self._reduced(level)[..., None])[..., 0] / (
            slack * self.unit
        )

    def _residuals(self, point: Point, slack: float) -> list[Tensor]:
        systems = [(self._system(point.c, block), point.level[block.states]) for block in self.blocks]
        return [self._weighted(system, system.residual(level), slack) for system, level in systems]

    def merit(self, point: Point, slack: float) -> float:
        """The penalised objective."""
        total = point.white.square().sum() / 2
        for block, residual in zip(self.blocks, self._residuals(point, slack), strict=True):
            level = point.level[block.states]
            total += block.loss(level).sum() + (residual.square() + self._asymmetry(level, block, slack) ** 2).sum() / 2
        if self.extra is not None:
            total += self.extra.value(self.unknowns.expand(point.c)[None])[0]
        return float(total.nan_to_num(torch.inf))

    def _series(self, c: Tensor) -> list[Tensor]:
        """The loss, gradient and curvature of `extra`, which are costly and often asked for twice."""
        if self.extra is None:
            return [c.new_zeros([len(c)] * rank) for rank in range(3)]
        if self._remembered[0] is not self.extra or self._remembered[1] is not c:
            self._remembered = (
                self.extra,
                c,
                self.extra.normal(self.unknowns.expand(c)[None], self.unknowns.basis_directions),
            )
        return [piece[0].clone() for piece in self._remembered[2]]

    def _eliminate(self, point: Point, slack: float) -> tuple[Information, list[_Eliminated]]:
        unknowns, (loss, gradient, matrix), pieces = self.unknowns, self._series(point.c), []
        for block, residual in zip(self.blocks, self._residuals(point, slack), strict=True):
            level, system = point.level[block.states], self._system(point.c, block)
            changes = unknowns.changes(unknowns.expand(point.c)[None], unknowns.basis_directions, block.states)
            rows = torch.cat([system.sensitivity(level, {name: v[:, 0] for name, v in c.items()}) for c in changes])
            by_coefficient = pad(self._weighted(system, rows, slack).permute(1, 2, 0), (0, len(point.c) - len(rows)))
            images = system.derivative(level)(self._basis.T[:, None].expand(-1, len(level), -1))
            by_level = self._weighted(system, images, slack).permute(1, 2, 0)
            misfit, working, jacobian = block.linearized(level, self._basis)
            asymmetry, stiffness = self._asymmetry(level, block, slack), 1 / (slack * self.unit)
            curvature = jacobian.mT @ jacobian + by_level.mT @ by_level
            curvature += self._forbidden[self._order[block.states]] * stiffness**2
            lower = cholesky(curvature * (1e2 * self.unit) ** 2) / (1e2 * self.unit)
            slope = (working[:, None] @ jacobian + residual[:, None] @ by_level)[:, 0] + asymmetry * stiffness
            coupling = torch.linalg.solve_triangular(lower, by_level.mT @ by_coefficient, upper=False)
            pull = torch.linalg.solve_triangular(lower, slope[..., None], upper=False)
            direct, indirect = by_coefficient.flatten(0, 1), coupling.flatten(0, 1)
            loss += misfit.sum() + (residual.square().sum() + asymmetry.square().sum() - pull.square().sum()) / 2
            gradient += residual.flatten() @ direct - pull.flatten() @ indirect
            matrix += direct.T @ direct - indirect.T @ indirect
            pieces.append(_Eliminated(lower, by_level, by_coefficient, coupling, pull, residual))
        return Information.at(point.c, loss, gradient, matrix), pieces

    def information(self, point: Point, slack: float) -> Information:
        """What the data say about the coefficients, with the levels eliminated."""
        return self._eliminate(point, slack)[0]

    def _level_step(
        self, level: Tensor, pieces: Sequence[_Eliminated], pulls: Sequence[Tensor], change: Tensor
    ) -> Tensor:
        total = torch.zeros_like(level)
        for block, piece, pull in zip(self.blocks, pieces, pulls, strict=True):
            step = torch.linalg.solve_triangular(piece.lower.mT, pull + piece.coupling @ change[:, None], upper=True)
            total[block.states] = -(step[..., 0] if self._complete else step[..., 0] @ self._basis.T)
        return total

    def _corrected(self, start: Point, trial: Point, slack: float, pieces: list[_Eliminated], fit: Posterior) -> Point:
        """Undo the curvature of the equation, which a high penalty magnifies, with the factors at hand."""
        gradient, pulls = torch.zeros_like(trial.c), []
        for block, piece, residual in zip(self.blocks, pieces, self._residuals(trial, slack), strict=True):
            moved = self._reduced((trial.level - start.level)[block.states])[..., None]
            error = (
                residual
                - piece.residual
                - (piece.by_level @ moved)[..., 0]
                - piece.by_coefficient @ (trial.c - start.c)
            )
            pulls.append(torch.linalg.solve_triangular(piece.lower, piece.by_level.mT @ error[..., None], upper=False))
            gradient += error.flatten() @ piece.by_coefficient.flatten(0, 1)
            gradient -= pulls[-1].flatten() @ piece.coupling.flatten(0, 1)
        white = -torch.cholesky_solve((gradient @ fit.factor)[:, None], fit.lower)[:, 0]
        change = fit.factor @ white
        return Point(
            trial.c + change, trial.white + white, trial.level + self._level_step(trial.level, pieces, pulls, change)
        )

    def adopt(self, point: Point, prior: Prior, slack: float) -> Point:
        """The point under a new prior, whose range may not hold the old coefficients: its own linear estimate."""
        fit = Posterior.of(self.information(point, slack), prior)
        return Point(fit.mean, fit.white, point.level)

    def descend(self, point: Point, prior: Prior, slack: float, steps: int) -> Point:
        """Gauss–Newton steps with a line search, until they gain less than a twentieth of a nat."""
        merit = self.merit(point, slack)
        for _ in range(steps):
            information, pieces = self._eliminate(point, slack)
            fit = Posterior.of(information, prior)
            move = fit.mean - point.c, fit.white - point.white
            shift = self._level_step(point.level, pieces, [piece.pull for piece in pieces], move[0])
            for length in (1, 0.5, 0.2, 0.07, 0.02, 0.005):
                trial = Point(point.c + length * move[0], point.white + length * move[1], point.level + length * shift)
                options = [trial, self._corrected(point, trial, slack, pieces, fit)] if pieces else [trial]
                reached, trial = min(((self.merit(option, slack), option) for option in options), key=lambda o: o[0])
                if reached < merit:
                    break
            else:
                break
            point, gain, merit = trial, merit - reached, reached
            del pieces  # They are large, and the next step makes its own.
            if gain < 0.05:
                break
        return point
