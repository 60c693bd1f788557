"""The likelihood of the data under the model's own steady states, found by Newton–Krylov."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.analysis.seeds import relax
from upde.analysis.solver import Balance
from upde.inference.bayes.measurement import Block
from upde.inference.losses import Quadratic
from upde.inference.unknowns import Unknowns
from upde.numerics.implicit import root_changes
from upde.numerics.newton import newton_krylov

STATES_AT_ONCE = 64


def without_nuisance(jacobian: Tensor, nuisance: Tensor) -> Tensor:
    """The part of the columns (..., n, k) that no change of the nuisance columns (..., n, j) can imitate."""
    return jacobian - nuisance @ _regress(nuisance, jacobian)


def _regress(columns: Tensor, target: Tensor) -> Tensor:
    matrix = columns.mT @ columns
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += 1e-13 * diagonal.amax(-1, keepdim=True) + 1e-300
    return torch.linalg.solve_ex(matrix, columns.mT @ target).result


def nuisance_directions(system: Balance, level: Tensor) -> Tensor:
    """How a level (..., nodes) changes with its profile's scale and, if the model allows shifts, with its position."""
    directions = [torch.ones_like(level)]
    if system.symmetric:
        slopes = system.flat(system.torus.gradient(system.shaped(level))) * system.torus.spacings[0]
        directions += list(-slopes * (slopes.abs().amax(-1, keepdim=True) > 1e-9))
    return torch.stack(directions, dim=-1)


@dataclass(frozen=True)
class Likelihood:
    """−log likelihood, plus `prior` if there is one, at the steady states that continue the levels in `anchor`.

    Each profile's scale and shift are fitted anew for every value. Where a state no longer exists, a stable state
    nearby stands in for it, and the loss is NaN only if that fails too.
    """

    unknowns: Unknowns
    blocks: Sequence[Block]
    anchor: Tensor
    symmetric: bool
    prior: Quadratic | None = None

    def _system(self, values: Tensor, block: Block) -> Balance:
        """The equations of every pair of a start and a profile, as one batch."""
        tables, leading = self.unknowns.tables(values, block.profiles), (len(values), len(block.y))
        varying = {
            n: t.expand(*leading, *t.shape[2:]).flatten(0, 1) for n, t in tables.items() if t.shape[:2] != (1, 1)
        }
        return Balance(self.unknowns.model, {n: t[0, 0] for n, t in tables.items()}, self.symmetric).having(**varying)

    def _solve(self, system: Balance, block: Block, count: int) -> Tensor:
        """The levels (count, profiles, nodes) of the steady states that fit the block best; NaN where there is none."""
        anchor = self.anchor[block.profiles].repeat(count, 1)
        roots = newton_krylov(system, anchor - system.residual(anchor).mean(-1, keepdim=True), tol=1e-10, max_steps=15)
        z, found = roots.z, roots.converged
        if not found.all():
            lost = (~found).nonzero()[:, 0]
            again = newton_krylov(system.select(lost), relax(system.select(lost), anchor[lost], 300), tol=1e-10)
            z[lost], found[lost] = again.z, again.converged
        z = system.aligned(torch.where(found[:, None], z, anchor), system.state(anchor), mirror=False)
        level = (z.log_softmax(-1) + anchor.logsumexp(-1, keepdim=True)).unflatten(0, (count, -1))
        for _ in range(8):
            _, residual, jacobian = block.linearized(level, nuisance_directions(system, level))
            step = -_regress(jacobian, residual[..., None])
            if not ((jacobian @ step).square().sum((-2, -1)) > 1e-5).any():
                break
            level = level + step[..., 0, :].clamp(-1, 1)
            if self.symmetric:
                level = system.shifted(level, step[..., 1:, 0].clamp(-2, 2) * system.torus.spacings[0])
        return torch.where(found.view(count, -1, 1), level, torch.nan)

    def levels(self, values: Tensor) -> Tensor:
        """The fitted levels (batch, profiles, nodes)."""
        return torch.cat([self._solve(self._system(values, block), block, len(values)) for block in self.blocks], dim=1)

    def value(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(values)) if self.prior is None else self.prior.value(values)
        for block in self.blocks:
            total = total + block.loss(self._solve(self._system(values, block), block, len(values))).sum(-1)
        return total

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        identities = [torch.eye(n, dtype=values.dtype, device=values.device) for n in self.unknowns.value_counts]
        return self.normal(values, [identity.expand(len(values), -1, -1) for identity in identities])[:2]

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        count = sum(direction.shape[1] for direction in directions)
        totals = (
            values.new_zeros(len(values)),
            values.new_zeros(len(values), count),
            values.new_zeros(len(values), count, count),
        )
        for block in self.blocks:
            size = max(1, STATES_AT_ONCE * 256 // (len(block.y) * max(block.y.shape[1], block.nodes, 256)))
            for first in range(0, len(values), size):
                starts = slice(first, first + size)
                pieces = self._normal(values[starts], [direction[starts] for direction in directions], block)
                for total, piece in zip(totals, pieces, strict=True):
                    total[starts] += piece
        if self.prior is not None:
            for total, piece in zip(totals, self.prior.normal(values, directions), strict=True):
                total += piece
        return totals

    def _normal(self, values: Tensor, directions: Sequence[Tensor], block: Block) -> tuple[Tensor, Tensor, Tensor]:
        system = self._system(values, block)
        level = self._solve(system, block, len(values))
        z, tables = level.nan_to_num(), self.unknowns.tables(values, block.profiles)
        changes = [
            system.flat(system.model.sensitivity("balance", system.shaped(z), tables, change))
            for change in self.unknowns.changes(values, directions, block.profiles)
        ]
        moves = root_changes(system, z.flatten(0, 1), torch.cat(changes).flatten(1, 2))
        nuisance = nuisance_directions(system, z)
        columns = torch.cat([nuisance, moves.unflatten(1, z.shape[:2]).permute(1, 2, 3, 0)], dim=-1)
        loss, residual, jacobian = block.linearized(level, columns)
        fixed, jacobian = jacobian.tensor_split([nuisance.shape[-1]], dim=-1)
        jacobian = without_nuisance(jacobian, fixed).flatten(1, 2)
        return loss.sum(-1), (residual.flatten(1)[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian
