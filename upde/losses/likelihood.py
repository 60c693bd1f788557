"""The likelihood of the data under the model's own states: steady ones by Newton–Krylov, snapshots by evolution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from upde.analysis.seeds import relax, uniform_seed
from upde.analysis.solver import Balance
from upde.losses.evolved import Shooting
from upde.losses.term import Quadratic
from upde.measurement.blocks import Block
from upde.numerics.implicit import root_changes
from upde.numerics.newton import newton_krylov, solve_once
from upde.parameters.layout import Unknowns

NUMBERS_AT_ONCE = 1 << 14
TINY = 1e-7
"""An evolved density below this share of its maximum is rounding and truncation error."""


def without_nuisance(jacobian: Tensor, nuisance: Tensor) -> Tensor:
    """The part of the columns (..., n, k) that no change of the nuisance columns (..., n, j) can imitate."""
    return jacobian - nuisance @ _regress(nuisance, jacobian) if nuisance.shape[-1] else jacobian


def _regress(columns: Tensor, target: Tensor) -> Tensor:
    matrix = columns.mT @ columns
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += 1e-13 * diagonal.amax(-1, keepdim=True) + 1e-300
    return torch.linalg.solve_ex(matrix, columns.mT @ target).result


def nuisance_directions(system: Balance, level: Tensor) -> Tensor:
    """How levels (..., n) change with each species' scale, under unit mass, and with each shift that is allowed."""
    model, directions = system.model, [level.new_zeros(*level.shape, 0)]
    if model.unit_mass:
        species = torch.eye(model.components, dtype=level.dtype, device=level.device)
        directions.append(species.repeat_interleave(model.grid.size, dim=0).expand(*level.shape, -1))
    if system.symmetric:
        slopes = system.flat(system.torus.gradient(system.shaped(level))) * system.torus.spacings[0]
        directions.append((-slopes * (slopes.abs().amax(-1, keepdim=True) > 1e-9)).movedim(0, -1))
    return torch.cat(directions, dim=-1)


def without_scale(system: Balance, v: Tensor) -> Tensor:
    """Flat vectors without each species' mean, where that only restates a profile's scale."""
    if not system.model.unit_mass:
        return v
    return (system.by_species(v) - system.by_species(v).mean(-1, keepdim=True)).flatten(-2)


@dataclass(frozen=True)
class Likelihood:
    """−log likelihood, plus `prior` if there is one. Steady states continue the levels (states, n) in `anchor`.

    Each profile's scale and shift are fitted anew for every value. Where a state no longer exists, a stable state
    nearby stands in for it, or else one found from the uniform state. The loss is NaN only if both fail.
    """

    unknowns: Unknowns
    blocks: Sequence[Block]
    anchor: Tensor
    shooting: Shooting
    prior: Quadratic | None = None

    def _system(self, values: Tensor, block: Block) -> Balance:
        """The equations of every pair of a start and a state, as one batch. No snapshot can be shifted alone."""
        tables, leading = self.unknowns.tables(values, block.states), (len(values), len(self.anchor[block.states]))
        varying = {
            n: t.expand(*leading, *t.shape[2:]).flatten(0, 1) for n, t in tables.items() if t.shape[:2] != (1, 1)
        }
        shared = {name: table[0, 0] for name, table in tables.items()}
        return Balance(self.unknowns.model, shared, self.unknowns.symmetric and block.series is None).having(**varying)

    def _steady(self, system: Balance, block: Block, count: int) -> Tensor:
        """The coordinates (count, states, n) of the steady states near the anchor; NaN where there is none."""
        anchor = self.anchor[block.states].repeat(count, 1)
        residual, solve = system.residual(anchor), partial(newton_krylov, tol=1e-10, linear=solve_once)
        roots = solve(system, anchor - residual + without_scale(system, residual), max_steps=15)
        z, found = roots.z, roots.converged
        for retry in (partial(relax, steps=300), lambda own, guess: uniform_seed(own).expand_as(guess)):
            if not found.all():
                lost = (~found).nonzero()[:, 0]
                again = solve(system.select(lost), retry(system.select(lost), anchor[lost]), max_steps=30)
                z[lost], found[lost] = again.z, again.converged
        z = system.aligned(torch.where(found[:, None], z, anchor), system.state(anchor), mirror=False)
        return torch.where(found[:, None], z, torch.nan).unflatten(0, (count, -1))

    def _positive(self, u: Tensor) -> Tensor:
        return u.clamp_min(0) + TINY * u.amax(self.unknowns.model.grid.axes, keepdim=True)

    def _placed(self, system: Balance, block: Block, z: Tensor) -> Tensor:
        """The levels of the states z, with the scales and shifts that fit the block best."""
        model, anchor, found = system.model, self.anchor[block.states], z.isfinite().all(-1, keepdim=True)
        level = torch.where(found, z, anchor)
        scales = model.components * model.unit_mass
        if scales:
            level = system.by_species(level).log_softmax(-1) + system.by_species(anchor).logsumexp(-1, keepdim=True)
            level = level.flatten(-2)
        for _ in range(8 if scales or system.symmetric else 0):
            directions = nuisance_directions(system, level)
            _, residual, jacobian = block.linearized(level, directions)
            step = -_regress(jacobian, residual[..., None])
            if not ((jacobian @ step).square().sum((-2, -1)) > 1e-5).any():
                break
            level = level + (directions[..., :scales] @ step[..., :scales, :].clamp(-1, 1))[..., 0]
            if system.symmetric:
                level = system.shifted(level, step[..., scales:, 0].clamp(-2, 2) * system.torus.spacings[0])
        return torch.where(found, level, torch.nan)

    def _coordinates(self, system: Balance, u: Tensor) -> Tensor:
        return system.flat(self._positive(u).log() if system.model.unit_mass else u)

    def _level(self, values: Tensor, block: Block) -> Tensor:
        system = self._system(values, block)
        if block.series is None:
            return self._placed(system, block, self._steady(system, block, len(values)))
        return self._placed(system, block, self._coordinates(system, self.shooting.states(values, block.series)))

    def levels(self, values: Tensor) -> Tensor:
        """The fitted levels (batch, states, n)."""
        return torch.cat([self._level(values, block) for block in self.blocks], dim=1)

    def value(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(values)) if self.prior is None else self.prior.value(values)
        for block in self.blocks:
            groups = values.split(self._starts_at_once(block))
            total = total + torch.cat([block.loss(self._level(group, block)).sum(-1) for group in groups])
        return total

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The data's part lies within the coefficients' span."""
        directions = [basis.expand(len(values), -1, -1) for basis in self.unknowns.basis_directions]
        loss, gradient, _ = self._data_normal(values, directions)
        prior = (0.0, 0.0) if self.prior is None else self.prior.gradient(values)
        return loss + prior[0], gradient @ self.unknowns.basis + prior[1]

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        totals = self._data_normal(values, directions)
        if self.prior is not None:
            for total, piece in zip(totals, self.prior.normal(values, directions), strict=True):
                total += piece
        return totals

    def _starts_at_once(self, block: Block) -> int:
        return max(1, NUMBERS_AT_ONCE // (len(block.y) * max(block.y.shape[1], block.nodes, 256)))

    def _data_normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        count = sum(direction.shape[1] for direction in directions)
        loss, gradient, matrix = (values.new_zeros(len(values), *[count] * rank) for rank in range(3))
        for block in self.blocks:
            size, rows = self._starts_at_once(block), self.unknowns.rows(directions, block.series)
            for first in range(0, len(values), size):
                starts = slice(first, first + size)
                pieces = self._normal(values[starts], [direction[starts] for direction in directions], block)
                loss[starts] += pieces[0]
                gradient[starts, rows] += pieces[1]
                matrix[starts, rows[:, None], rows] += pieces[2]
        return loss, gradient, matrix

    def _normal(self, values: Tensor, directions: Sequence[Tensor], block: Block) -> tuple[Tensor, Tensor, Tensor]:
        system = self._system(values, block)
        if block.series is None:
            level = self._level(values, block)
            moves = self._steady_moves(system, level.nan_to_num(), values, directions, block)
        else:
            u, moves = self.shooting.tangents(values, directions, block.series)
            level = self._placed(system, block, self._coordinates(system, u))
            moves = system.flat(moves * (u > 0) / self._positive(u) if system.model.unit_mass else moves)
        nuisance = nuisance_directions(system, level.nan_to_num())
        loss, residual, jacobian = block.linearized(level, torch.cat([nuisance, moves.movedim(0, -1)], dim=-1))
        fixed, jacobian = jacobian.tensor_split([nuisance.shape[-1]], dim=-1)
        jacobian = without_nuisance(jacobian, fixed).flatten(1, 2)
        return loss.sum(-1), (residual.flatten(1)[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian

    def _steady_moves(
        self, system: Balance, z: Tensor, values: Tensor, directions: Sequence[Tensor], block: Block
    ) -> Tensor:
        """How the steady states z (batch, states, n) move along each direction, by the implicit function theorem."""
        tables = self.unknowns.tables(values, block.states)
        changes = [
            system.flat(system.model.balance_sensitivity(system.shaped(z), tables, change))
            for change in self.unknowns.changes(values, directions, block.states)
        ]
        return root_changes(system, z.flatten(0, 1), torch.cat(changes).flatten(1, 2)).unflatten(1, z.shape[:2])
