"""Keep the finished stages of a long search, so that a resumed run need not repeat them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

Stored = Mapping[str, Any]
"""Nested mappings and sequences of numbers, text and arrays."""


class StageStore(Protocol):
    """Where stages are kept. A stage's name begins with those of the stages that it is part of."""

    def read(self, name: tuple[str, ...]) -> Stored | None:
        """A stage's result, or None if it must be computed."""

    def keep(self, name: tuple[str, ...], result: Stored) -> None:
        """Store a stage's result, in place of those of its parts."""


@dataclass(frozen=True)
class Checkpoints:
    """Without a `store` nothing is kept. Work always goes on from a stored form, so resuming changes no bit."""

    store: StageStore | None = None
    name: tuple[str, ...] = ()

    def within(self, name: str) -> "Checkpoints":
        """Those of one part of the work."""
        return replace(self, name=(*self.name, name))

    def stage(self, name: str, compute: Callable[["Checkpoints"], Stored]) -> Stored:
        """The result that was kept under this name, or else that of `compute`, which gets its own checkpoints."""
        inner = self.within(name)
        if self.store is None:
            return compute(inner)
        if (result := self.store.read(inner.name)) is None:
            self.store.keep(inner.name, result := compute(inner))
        return result


NO_CHECKPOINTS = Checkpoints()


def to_arrays(nested: Any) -> Any:
    """Nested mappings and sequences, with an array in the place of each tensor."""
    return _map_leaves(lambda leaf: leaf.cpu().numpy() if isinstance(leaf, Tensor) else leaf, nested)


def to_tensors(nested: Any, device: torch.device) -> Any:
    """The inverse of `to_arrays`."""
    return _map_leaves(lambda leaf: torch.tensor(leaf, device=device) if isinstance(leaf, np.ndarray) else leaf, nested)


def _map_leaves(function: Callable[[Any], Any], nested: Any) -> Any:
    if isinstance(nested, Mapping):
        return {key: _map_leaves(function, item) for key, item in nested.items()}
    return (
        tuple(_map_leaves(function, item) for item in nested) if isinstance(nested, list | tuple) else function(nested)
    )
