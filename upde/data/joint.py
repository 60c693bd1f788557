"""Which datasets can be fitted together."""

from collections.abc import Sequence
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
    if (profiles.profiles[0].condition is None) != (individuals.profiles[0].condition is None):
        raise InputError("In a joint fit, either both datasets name their conditions, or neither does.")
    if set(profiles.profiles[0].known) != set(individuals.profiles[0].known):
        raise InputError("In a joint fit, either both datasets give their kappa, or neither does.")
    if profiles.boundary != individuals.boundary:
        raise InputError(
            f"The profiles were read with the boundary {profiles.boundary}, and the {individuals.kind} with "
            f"{individuals.boundary}. A joint fit needs one domain."
        )
    if not np.allclose(profiles.origins, individuals.origins, rtol=0, atol=1e-6 * max(profiles.lengths)):
        raise InputError(
            f"The profiles' domain begins at {profiles.origin}, and that of the {individuals.kind} at "
            f"{individuals.origin}. A joint fit needs one domain: give them a `window` that begins there."
        )
    return ordered
