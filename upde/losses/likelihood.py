"""The likelihood of observed profiles: a forward map, each profile's nuisances, an operator and a noise model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from upde.losses.evolved import EvolvedStates
from upde.losses.forward import ForwardMap
from upde.losses.steady import SteadyStates
from upde.losses.term import DataTerm, Normal
from upde.measurement.blocks import Block, Linearized
from upde.measurement.noise_levels import reestimate
from upde.measurement.nuisances import Nuisances, Placement, profiled_out
from upde.parameters.layout import Layout

NUMBERS_AT_ONCE = 1 << 14
"""The observations that one batch may hold. Each carries a row of the Jacobian."""


@dataclass(frozen=True)
class Likelihood(DataTerm):
    """−log likelihood of the `blocks` under the model's own states, without the noise models' normalisers.

    Steady states continue the levels (states, size) in `anchor`. Snapshots come from `evolutions`, one for each series.
    Each profile's scale and shift are fitted anew for every value.
    """

    layout: Layout
    blocks: Sequence[Block]
    anchor: Tensor
    evolutions: Sequence[EvolvedStates]

    @classmethod
    def near(cls, layout: Layout, blocks: Sequence[Block], anchor: Tensor) -> "Likelihood":
        """With few time steps, to be `calibrated`."""
        return cls(layout, blocks, anchor, [EvolvedStates(layout, index) for index in range(len(layout.series))])

    def calibrated(self, values: Tensor, restarts: Tensor | None = None) -> "Likelihood":
        """With the time steps that these values (1, n) need. `restarts` ask for multiple shooting."""
        evolutions = [replace(own, restarts=restarts).calibrated(values) for own in self.evolutions]
        return replace(self, evolutions=evolutions)

    def _forward(self, block: Block) -> ForwardMap:
        if block.series is None:
            return SteadyStates(self.layout, block.states, self.anchor[block.states])
        return self.evolutions[block.series]

    def _nuisances(self, block: Block) -> Nuisances:
        """No snapshot can be shifted alone."""
        return Nuisances(self.layout.model, shifted=self.layout.symmetric and block.series is None)

    def _placed(self, block: Block, level: Tensor) -> tuple[Tensor, Placement]:
        """The levels at their best scales and shifts. Those are optimal, so they add nothing to a gradient."""
        anchor, found = self.anchor[block.states], level.isfinite().all(-1, keepdim=True)
        level, nuisances = torch.where(found, level, anchor), self._nuisances(block)
        placement = nuisances.fit(block, level.detach(), anchor)
        return torch.where(found, nuisances.placed(level, placement), torch.nan), placement

    def _batches(self, block: Block, count: int) -> Iterator[slice]:
        points = max(block.y.shape[1], self.layout.model.grid.size, 256)  # A dense solve costs as much as 256.
        size = max(1, NUMBERS_AT_ONCE // (len(block.y) * points))
        return (slice(first, first + size) for first in range(0, count, size))

    def _block_levels(self, block: Block, values: Tensor) -> Tensor:
        levels = (self._forward(block).levels(values[members]) for members in self._batches(block, len(values)))
        return torch.cat([self._placed(block, level)[0] for level in levels])

    def levels(self, values: Tensor) -> Tensor:
        """The predictions: each state's fitted level, (batch, states, size)."""
        return torch.cat([self._block_levels(block, values) for block in self.blocks], dim=1)

    def of_levels(self, levels: Tensor) -> Tensor:
        """The loss of the levels (..., states, size) of all states."""
        return torch.stack([block.loss(levels[..., block.states, :]).sum(-1) for block in self.blocks]).sum(0)

    def value(self, values: Tensor) -> Tensor:
        return torch.stack([block.loss(self._block_levels(block, values)).sum(-1) for block in self.blocks]).sum(0)

    def with_fitted_noise(self, freedom: float, *, known: bool) -> "Likelihood":
        """With the noise that the anchor's residuals show, after a fit with so many degrees of freedom."""
        profiles, model = self.blocks[-1].profiles.stop, self.layout.model
        used = self.anchor.new_full((profiles,), freedom / profiles + model.unit_mass + self.layout.symmetric)
        means = [block.mean(self.anchor[block.states]) for block in self.blocks]
        return replace(self, blocks=reestimate(self.blocks, means, used, known=known))

    def normaliser(self) -> float:
        """What the loss lacks of −log likelihood."""
        return sum(float(block.noise.normaliser(block.y)) for block in self.blocks)

    def occam_of_nuisances(self) -> float:
        """The nats that it costs to integrate the scales and shifts out, where the anchor is the fit."""
        return sum(float(self._nuisances(block).occam(block, self.anchor[block.states])) for block in self.blocks)

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        total = Normal.zeros(values, directions)
        for block in self.blocks:
            rows = self.layout.rows(directions, block.series)
            for members in self._batches(block, len(values)):
                own = self._linearized(block, values[members], [own[members] for own in directions])
                total.accumulate(_normal_of(own), members, rows)
        return total

    def normals(self, values: Tensor, directions: Sequence[Tensor], groups: np.ndarray) -> list[Normal]:
        """The normal equations of each group of states by itself, for values (1, n). State i is in `groups[i]`."""
        totals = [Normal.zeros(values, directions) for _ in range(groups.max() + 1)]
        for block in self.blocks:
            rows, linearized = self.layout.rows(directions, block.series), self._linearized(block, values, directions)
            for group in np.unique(groups[block.states]):
                states = np.flatnonzero(groups[block.states] == group)
                totals[group].accumulate(_normal_of(Linearized(*(own[:, states] for own in linearized))), rows=rows)
        return totals

    def later_curvature(self, values: Tensor, directions: Sequence[Tensor], time: float) -> Tensor:
        """The curvature (p, p) that one more snapshot of each series would add, if measured like its last one."""
        total = Normal.zeros(values, directions)
        for block in self.blocks:
            if block.series is not None:
                nuisances = self._nuisances(block)
                level, moves = self.evolutions[block.series].extended(time).tangents(values, directions)
                level, moves = level[:, 1:], moves[:, :, 1:]  # So the new snapshot takes the last one's place.
                level = nuisances.placed(level, nuisances.matching(level, self.anchor[block.states]))
                last = Linearized(*(own[:, -1:] for own in self._profiled(block, level, moves)))
                total.accumulate(_normal_of(last), rows=self.layout.rows(directions, block.series))
        return total.matrix[0]

    def _linearized(self, block: Block, values: Tensor, directions: Sequence[Tensor]) -> Linearized:
        level, moves = self._forward(block).tangents(values, directions)
        level, placement = self._placed(block, level)
        return self._profiled(block, level, self._nuisances(block).moved(moves, placement))

    def _profiled(self, block: Block, level: Tensor, moves: Tensor) -> Linearized:
        """Each state's loss, residuals and Jacobian along the `moves`, without what its nuisances can imitate."""
        nuisances = self._nuisances(block)
        columns = torch.cat([nuisances.directions(level.nan_to_num()), moves.movedim(0, -1)], dim=-1)
        loss, residual, jacobian = block.linearized(level, columns)
        by_nuisances, by_unknowns = jacobian.tensor_split([nuisances.count], dim=-1)
        by_state = loss.view(*level.shape[:-1], -1).sum(-1)
        return Linearized(by_state, residual, profiled_out(by_unknowns, by_nuisances))


def _normal_of(states: Linearized) -> Normal:
    """The normal equations of some states together."""
    normal = Normal.of(states.residual.flatten(1), states.jacobian.flatten(1, 2).mT)
    return normal._replace(loss=states.loss.sum(-1))
