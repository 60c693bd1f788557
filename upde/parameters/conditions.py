"""The experimental conditions of some data, and which state was observed under which."""

from dataclasses import dataclass

import numpy as np

from upde.data import Observations
from upde.errors import InputError

LISTED = 12
"""A message names at most so many conditions."""

ALIKE = 0.05
"""Given values within this share are alike. The totals of equal populations differ by that much from noise."""


@dataclass(frozen=True)
class Conditions:
    """State i was observed under `names[groups[i]]`. The first name is the reference.

    Unless the data have `named` them, each steady profile and each series is a condition of its own.
    """

    names: tuple[str, ...]
    groups: np.ndarray
    named: bool

    @classmethod
    def of(cls, data: Observations, species: int) -> "Conditions":
        """Raises `InputError` if the data's reference is none of them."""
        leaders = data.leaders(species)
        labels = [profile.condition_name for profile in leaders]
        names = tuple(dict.fromkeys(labels))
        if data.reference is not None:
            names = tuple(dict.fromkeys([_match(names, data.reference, "data.reference"), *names]))
        places = {name: place for place, name in enumerate(names)}
        return cls(names, np.array([places[label] for label in labels]), leaders[0].condition is not None)

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return _listed(self.names)

    def states(self, place: int) -> np.ndarray:
        """The states that were observed under one condition."""
        return np.flatnonzero(self.groups == place)

    def differ_in(self, values: np.ndarray) -> bool:
        """Whether the states' values have noticeably different means under the conditions."""
        means = np.bincount(self.groups, values) / np.bincount(self.groups)
        return bool(np.ptp(means) > ALIKE * np.abs(means).max())

    def first_state(self, place: int) -> int:
        """The first of them."""
        return int(self.states(place)[0])

    def place(self, name: object) -> int:
        """The place of a condition as a user types it. Raises `InputError` if there is none such."""
        return self.names.index(_match(self.names, str(name), "condition"))


def _match(names: tuple[str, ...], typed: str, key: str) -> str:
    """The name itself, or the only one that differs from it just in case or in how a number is written."""
    alike = [typed] if typed in names else [name for name in names if _plain(name) == _plain(typed)]
    if len(alike) != 1:
        raise InputError(
            f"{key}={typed} is none of the data's conditions: {_listed(names)}. data.condition names their column."
        )
    return alike[0]


def _plain(name: str) -> str | float:
    try:
        return float(name)
    except ValueError:
        return name.strip().casefold()


def _listed(names: tuple[str, ...]) -> str:
    return "; ".join(names[:LISTED]) + ("; …" if len(names) > LISTED else "")
