"""Noise, priors and steps are all chosen at the same point. One evolution of the series serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from upde.losses.evolved import EvolvedStates

MOST_NUMBERS = 1 << 23
"""The tangents that are kept, which then take 64 MB."""

SAME = 1e-11
"""A first state comes back from its coefficients to within this share."""


class _Run(NamedTuple):
    evolution: EvolvedStates
    values: Tensor
    level: Tensor
    directions: Sequence[Tensor] = ()
    moves: Tensor | None = None

    @property
    def size(self) -> int:
        return 0 if self.moves is None else self.moves.numel()

    def is_of(self, evolution: EvolvedStates, values: Tensor) -> bool:
        kept = self.evolution
        if (kept.times, kept.stepping) != (
            evolution.times,
            evolution.stepping,
        ) or kept.restarts is not evolution.restarts:
            return False
        if not torch.equal(self.values, values):
            return False
        return bool((kept.first_states - evolution.first_states).abs().max() <= SAME * kept.first_states.abs().max())

    def moves_along(self, directions: Sequence[Tensor]) -> Tensor | None:
        if self.moves is None:
            return None
        if not directions:  # Those of the first states come last.
            return self.moves[sum(of_unknown.shape[1] for of_unknown in self.directions) :]
        same = len(directions) == len(self.directions) and all(map(torch.equal, directions, self.directions))
        return self.moves if same else None


@dataclass
class Memory:
    """Each channel's last run `without` tangents and its last one `with_tangents`, by the channel's first state.

    A copy for a worker begins empty.
    """

    without: dict[int, _Run] = field(default_factory=dict)
    with_tangents: dict[int, _Run] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def recall(self, evolution: EvolvedStates, values: Tensor) -> _Run | None:
        """The run of these series under these values, if it is here."""
        runs = (store.get(evolution.firsts.start) for store in (self.with_tangents, self.without))
        return next((run for run in runs if run is not None and run.is_of(evolution, values)), None)

    def keep(self, run: _Run) -> _Run:
        """Tangents are kept as far as there is room."""
        key = run.evolution.firsts.start
        if run.moves is None:
            self.without[key] = run
            return run
        self.with_tangents.pop(key, None)
        if sum(kept.size for kept in (run, *self.with_tangents.values())) <= MOST_NUMBERS:
            self.with_tangents[key] = run
        return run


@dataclass(frozen=True)
class Remembered:
    """A forward map that evolves only what its `memory` does not hold."""

    evolution: EvolvedStates
    memory: Memory

    def levels(self, values: Tensor) -> Tensor:
        if values.requires_grad:
            return self.evolution.levels(values)
        run = self.memory.recall(self.evolution, values)
        return (run or self.memory.keep(_Run(self.evolution, values.clone(), self.evolution.levels(values)))).level

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        run = self.memory.recall(self.evolution, values)
        if run is not None and (moves := run.moves_along(directions)) is not None:
            return run.level, moves
        level, moves = self.evolution.tangents(values, directions)
        self.memory.keep(_Run(self.evolution, values.clone(), level, directions, moves))
        return level, moves
