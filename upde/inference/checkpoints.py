"""Keep the finished stages of a long search, so that a resumed run need not repeat them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

Stored = Mapping[str, Any]
"""Nested mappings and sequences of numbers, text and arrays."""


class Shelf(Protocol):
    """Where stages are kept. A stage's name begins with those of the stages that it is part of."""

    def read(self, name: tuple[str, ...]) -> Stored | None:
        """A stage's result, or None if it must be computed."""

    def keep(self, name: tuple[str, ...], result: Stored) -> None:
        """Store a stage's result, in place of those of its parts."""


@dataclass(frozen=True)
class Journal:
    """Without a `shelf` nothing is kept. Work always goes on from a stored form, so resuming changes no bit."""

    shelf: Shelf | None = None
    name: tuple[str, ...] = ()

    def stage(self, name: str, compute: Callable[["Journal"], Stored]) -> Stored:
        """The result that was kept under this name, or else that of `compute`, which gets the stage's own journal."""
        inner = replace(self, name=(*self.name, name))
        if self.shelf is None:
            return compute(inner)
        if (result := self.shelf.read(inner.name)) is None:
            self.shelf.keep(inner.name, result := compute(inner))
        return result


UNKEPT = Journal()
