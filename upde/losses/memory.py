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

    def is_of(self, evolution: EvolvedStates, values: Tensor) -> bool:
        own = self.evolution
        if (own.times, own.stepping) != (evolution.times, evolution.stepping) or own.restarts is not evolution.restarts:
            return False
        if not torch.equal(self.values, values):
            return False
        return bool((own.first_states - evolution.first_states).abs().max() <= SAME * own.first_states.abs().max())

    def moves_along(self, directions: Sequence[Tensor]) -> Tensor | None:
        if self.moves is None:
            return None
        if not directions:  # Those of the first states come last.
            return self.moves[sum(own.shape[1] for own in self.directions) :]
        same = len(directions) == len(self.directions) and all(map(torch.equal, directions, self.directions))
        return self.moves if same else None


@dataclass
class Memory:
    """The last run of each block of series, by the block's first state. A copy for a worker begins empty."""

    runs: dict[int, _Run] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def has_room(self, key: int, moves: Tensor) -> bool:
        """Whether these tangents may take the place of a block's last ones."""
        others = [run.moves for place, run in self.runs.items() if place != key and run.moves is not None]
        return sum(own.numel() for own in (moves, *others)) <= MOST_NUMBERS


@dataclass(frozen=True)
class Remembered:
    """A forward map that evolves only what its `memory` does not hold."""

    evolution: EvolvedStates
    memory: Memory

    @property
    def _key(self) -> int:
        return int(self.evolution.firsts.start)

    def _recalled(self, values: Tensor) -> _Run | None:
        run = self.memory.runs.get(self._key)
        return run if run is not None and run.is_of(self.evolution, values) else None

    def levels(self, values: Tensor) -> Tensor:
        if values.requires_grad:
            return self.evolution.levels(values)
        if (run := self._recalled(values)) is None:
            run = self.memory.runs[self._key] = _Run(self.evolution, values.clone(), self.evolution.levels(values))
        return run.level

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        if (run := self._recalled(values)) is not None and (moves := run.moves_along(directions)) is not None:
            return run.level, moves
        level, moves = self.evolution.tangents(values, directions)
        if self.memory.has_room(self._key, moves):
            self.memory.runs[self._key] = _Run(self.evolution, values.clone(), level, directions, moves)
        return level, moves
