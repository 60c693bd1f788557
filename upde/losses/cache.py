"""The noise, the priors and the next step are all chosen at one point. One evolution of the series serves them all.

A result is reused only for inputs that are equal to the last bit, so the cache changes no value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from upde.losses.evolved import EvolvedStates

MOST_NUMBERS = 1 << 23
"""The numbers that are kept, which then take 64 MB."""


class _Entry(NamedTuple):
    """The `results` of an `evolution` for some further `inputs`."""

    evolution: EvolvedStates
    inputs: Sequence[Tensor]
    results: tuple[Tensor, ...]

    def matches(self, evolution: EvolvedStates, inputs: Sequence[Tensor]) -> bool:
        kept = self.evolution
        same_steps = kept.plan == evolution.plan and kept.restarts is evolution.restarts
        same_inputs = len(inputs) == len(self.inputs) and all(map(torch.equal, inputs, self.inputs))
        return same_steps and same_inputs and torch.equal(kept.coefficients, evolution.coefficients)


class EvolutionCache:
    """For each experiment, its last evolution without tangents, and its last with them. A pickled copy is empty."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, str], _Entry] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return EvolutionCache, ()

    def get(
        self, name: str, evolution: EvolvedStates, inputs: Sequence[Tensor], compute: Callable[[], tuple[Tensor, ...]]
    ) -> tuple[Tensor, ...]:
        """The results of this name for these inputs. New ones are computed, and kept as far as there is room."""
        key = evolution.first_states.start, name
        entry = self._entries.pop(key, None)
        if entry is None or not entry.matches(evolution, inputs):
            entry = _Entry(evolution, [tensor.clone() for tensor in inputs], compute())
        if sum(tensor.numel() for kept in (entry, *self._entries.values()) for tensor in kept.results) <= MOST_NUMBERS:
            self._entries[key] = entry
        return entry.results


@dataclass(frozen=True)
class CachedEvolution:
    """A forward map that evolves only what its `cache` does not hold."""

    evolution: EvolvedStates
    cache: EvolutionCache

    def levels(self, values: Tensor) -> Tensor:
        if values.requires_grad:
            return self.evolution.levels(values)
        return self.cache.get("levels", self.evolution, [values], lambda: (self.evolution.levels(values),))[0]

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        compute = partial(self.evolution.tangents, values, directions)
        levels, tangents = self.cache.get("tangents", self.evolution, [values, *directions], compute)
        return levels, tangents
