"""Tracks of individuals, by the quasi-likelihood of their steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from upde.errors import InputError
from upde.experiments.individuals import Cohort, CohortInputs
from upde.grid.modes import PLANE_MODES
from upde.losses.individuals.motion import Motion
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.tracks import Steps
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm

FIELD_MODES = {1: 12, 2: 3}
"""The waves of V that serve as instrumental variables, on a line and on a plane: no broad landscape escapes them."""

LEARNED_FIELD_MODES = {1: 48, 2: PLANE_MODES}
"""The same for a learned V: about all that its prior allows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracks(Cohort):
    """The steps' scatter about their drift is their `motion`. Steps are independent, so they need no fluctuations."""

    motion: Motion
    steps_of: Callable[[Sightings], Steps]
    """Makes the term of any of its sightings."""

    description = "a quasi-likelihood, of the steps given the forces"

    @classmethod
    def of(cls, inputs: CohortInputs, **fields: Any) -> "Tracks":
        """The `fields` are those of any cohort."""
        sightings, forces = inputs.sightings, inputs.forces
        highest = (LEARNED_FIELD_MODES if inputs.learns_field else FIELD_MODES)[forces.grid.dims]
        steps_of = partial(Steps.of, forces=forces, waves=forces.field_waves(highest)[1], pilot=inputs.pilot)
        steps = steps_of(sightings)
        return cls(
            sightings=sightings,
            forces=forces,
            term=Unseen.of(steps, forces, sightings) if inputs.in_view else steps,
            fluctuations=inputs.pilot.new_zeros(0, forces.size),
            motion=steps.motion,
            steps_of=steps_of,
            **fields,
        )

    def term_of_movie(self, place: int) -> DataTerm | None:
        try:
            return self._with_unseen(self.steps_of(self.sightings.movie(place)))
        except InputError:  # It has too few steps.
            return None
