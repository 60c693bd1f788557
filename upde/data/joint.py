"""Which datasets can be fitted together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upde.data import Observations
from upde.errors import InputError


def in_joint_order(datasets: Sequence[Any]) -> list[Observations]:
    """The profiles, and then the individuals. Raises `InputError` unless they describe the same kind of experiment."""
    if not all(isinstance(data, Observations) for data in datasets):
        raise InputError("To fit several datasets together, read each with upde.read first.")
    ordered = sorted(datasets, key=lambda data: data.of_individuals)
    if len(ordered) == 1:
        return ordered
    if [data.of_individuals for data in ordered] != [False, True]:
        raise InputError(
            "A joint fit takes one dataset of profiles, and one of positions or tracks. These are "
            f"{', '.join(data.kind for data in datasets)}. Read files of one kind together, as in upde.read([a, b])."
        )
    profiles, individuals = ordered
    if individuals.type_names or individuals.windows:
        raise InputError("A joint fit takes individuals of one type, in a `window` that is the profiles' domain.")
    _require_same_labels(profiles, individuals)
    return [profiles, _on_domain_of(profiles, individuals)]


def _require_same_labels(profiles: Observations, individuals: Observations) -> None:
    for name, data, other in (("profiles", profiles, individuals), (individuals.kind, individuals, profiles)):
        first, others_first = data.profiles[0], other.profiles[0]
        if first.condition is None and others_first.condition is not None:
            raise InputError(
                f"In a joint fit, both datasets name their conditions, or neither does. The {name} name none: "
                'give them a column of conditions, and read it with condition="its name".'
            )
        if set(others_first.known) - set(first.known):
            raise InputError(f"In a joint fit, both datasets give their kappa, or neither does. The {name} give none.")


def _on_domain_of(profiles: Observations, individuals: Observations) -> Observations:
    """On a torus, the origin only says where the ring is cut, so the individuals take that of the profiles."""
    same_size = profiles.dims == individuals.dims and np.allclose(
        profiles.lengths, individuals.lengths, rtol=1e-6, atol=0
    )
    same_origin = same_size and np.allclose(
        profiles.origins, individuals.origins, rtol=0, atol=1e-6 * max(profiles.lengths)
    )
    if (
        profiles.boundary != individuals.boundary
        or not same_size
        or not (same_origin or profiles.boundary == "periodic")
    ):
        raise InputError(
            f"A joint fit needs one domain. That of the profiles is {_domain(profiles)}, and that of the "
            f"{individuals.kind} is {_domain(individuals)}. Read them with the same `boundary`, and give the "
            f"{individuals.kind} a `window` that is the profiles' domain."
        )
    if same_origin:
        return individuals
    origin, lengths = np.array(profiles.origins), np.array(individuals.lengths)
    wrapped = [
        replace(movie, x=(origin + (movie.points - origin) % lengths).reshape(movie.x.shape))
        for movie in individuals.profiles
    ]
    return replace(individuals, profiles=tuple(wrapped), origin=profiles.origin)


def _domain(data: Observations) -> str:
    sides = (f"{low:g} to {low + length:g}" for low, length in zip(data.origins, data.lengths, strict=True))
    return f"{' by '.join(sides)} ({data.boundary})"
