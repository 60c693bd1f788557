"""Keep the finished stages of a long search, so that a resumed run need not repeat them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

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

    def stage(self, name: str, compute: Callable[["Checkpoints"], Stored]) -> Stored:
        """The result that was kept under this name, or else that of `compute`, which gets its own checkpoints."""
        inner = replace(self, name=(*self.name, name))
        if self.store is None:
            return compute(inner)
        if (result := self.store.read(inner.name)) is None:
            self.store.keep(inner.name, result := compute(inner))
        return result


UNKEPT = Checkpoints()
