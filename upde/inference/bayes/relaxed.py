"""The fit with the equation as a penalty: each profile has a free level, which need only be nearly steady.

Nested solves cannot start a fit, because a state near a bifurcation vanishes under a small change of the kernel. Here
nothing vanishes. Raising the penalty in stages leads from the smoothed data to exact steady states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.inference.bayes.measurement import Block
from upde.inference.bayes.posterior import Information, Posterior, Prior, cholesky
from upde.inference.bayes.smoothing import FLAT
from upde.inference.unknowns import Unknowns
from upde.numerics.newton import dense


@dataclass(frozen=True)
class Point:
    """Coefficients, the same as white noise under the current prior, and all profiles' levels."""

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


def _centred(v: Tensor, dim: int = -1) -> Tensor:
    """A constant in the balance only restates the profile's scale."""
    return v - v.mean(dim, keepdim=True)


class Relaxed:
    """Minimises data misfit + ½ |balance / slack|² + prior. A profile is held to the symmetry in `repeats`."""

    def __init__(self, unknowns: Unknowns, blocks: Sequence[Block], repeats: Sequence[int]) -> None:
        self.unknowns, self.blocks, grid = unknowns, blocks, unknowns.model.grid
        modes = grid.to_modes(torch.eye(grid.size, dtype=torch.float64, device=grid.device))
        k = torch.arange(modes.shape[-1], device=grid.device)
        orders = sorted(set(repeats))
        self._forbidden = torch.stack([grid.from_modes(modes * (k > 0 if m == FLAT else k % m > 0)) for m in orders])
        self._order = torch.tensor([orders.index(m) for m in repeats], device=grid.device)

    def _system(self, c: Tensor, block: Block) -> Balance:
        tables = self.unknowns.tables(self.unknowns.expand(c)[None], block.profiles)
        return Balance(self.unknowns.model, {name: table[0] for name, table in tables.items()}, symmetric=False)

    def _asymmetry(self, level: Tensor, block: Block) -> Tensor:
        return (self._forbidden[self._order[block.profiles]] @ level[..., None])[..., 0]

    def _residuals(self, point: Point, slack: float) -> list[Tensor]:
        return [_centred(self._system(point.c, b).residual(point.level[b.profiles])) / slack for b in self.blocks]

    def merit(self, point: Point, slack: float) -> float:
        """The penalised objective."""
        total = point.white.square().sum() / 2
        for block, residual in zip(self.blocks, self._residuals(point, slack), strict=True):
            level = point.level[block.profiles]
            total += (
                block.loss(level).sum() + (residual.square() + (self._asymmetry(level, block) / slack) ** 2).sum() / 2
            )
        return float(total.nan_to_num(torch.inf))

    def _eliminate(self, point: Point, slack: float) -> tuple[Information, list[_Eliminated]]:
        unknowns, count = self.unknowns, len(point.c)
        loss, gradient, matrix = point.c.new_zeros(()), point.c.new_zeros(count), point.c.new_zeros(count, count)
        pieces = []
        for block, residual in zip(self.blocks, self._residuals(point, slack), strict=True):
            level, system = point.level[block.profiles], self._system(point.c, block)
            changes = unknowns.changes(unknowns.expand(point.c)[None], unknowns.basis_directions, block.profiles)
            rows = [system.sensitivity(level, {name: v[:, 0] for name, v in change.items()}) for change in changes]
            by_coefficient = _centred(torch.cat(rows)).permute(1, 2, 0).contiguous() / slack
            by_level = _centred(dense(system.derivative(level), level), dim=1) / slack
            misfit, working, jacobian = block.linearized(level)
            asymmetry = self._asymmetry(level, block) / slack
            curvature = jacobian.mT @ jacobian + by_level.mT @ by_level
            curvature += self._forbidden[self._order[block.profiles]] / slack**2
            lower = cholesky(curvature * 1e4) / 1e2
            slope = (working[:, None] @ jacobian + residual[:, None] @ by_level)[:, 0] + asymmetry / slack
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

    @staticmethod
    def _level_step(pieces: Sequence[_Eliminated], pulls: Sequence[Tensor], change: Tensor) -> Tensor:
        steps = [
            torch.linalg.solve_triangular(piece.lower.mT, pull + piece.coupling @ change[:, None], upper=True)
            for piece, pull in zip(pieces, pulls, strict=True)
        ]
        return -torch.cat(steps)[..., 0]

    def _corrected(self, start: Point, trial: Point, slack: float, pieces: list[_Eliminated], fit: Posterior) -> Point:
        """Undo the curvature of the equation, which a high penalty magnifies, with the factors at hand."""
        gradient, pulls = torch.zeros_like(trial.c), []
        for block, piece, residual in zip(self.blocks, pieces, self._residuals(trial, slack), strict=True):
            moved = (trial.level - start.level)[block.profiles, :, None]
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
        return Point(trial.c + change, trial.white + white, trial.level + self._level_step(pieces, pulls, change))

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
            shift = self._level_step(pieces, [piece.pull for piece in pieces], move[0])
            for length in (1, 0.5, 0.2, 0.07, 0.02, 0.005):
                trial = Point(point.c + length * move[0], point.white + length * move[1], point.level + length * shift)
                options = [trial, self._corrected(point, trial, slack, pieces, fit)]
                reached, trial = min(((self.merit(option, slack), option) for option in options), key=lambda o: o[0])
                if reached < merit:
                    break
            else:
                break
            point, gain, merit = trial, merit - reached, reached
            if gain < 0.05:
                break
        return point
