"""Tracks of individuals, by the quasi-likelihood of their steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from upde.experiments.individuals import Cohort, CohortInputs
from upde.grid.modes import PLANE_MODES
from upde.losses.individuals.motion import Motion, TooFewSteps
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
        waves = forces.field_waves(highest)[1]
        holds_drift = inputs.learns_field and not sightings.box.periodic
        steps_of = partial(Steps.of, forces=forces, waves=waves, pilot=inputs.pilot, field_holds_drift=holds_drift)
        steps = steps_of(sightings, settings=inputs.movement)
        of_movies = inputs.movement._replace(persistence=steps.motion.law.persistence * sightings.interval)
        return cls(
            sightings=sightings,
            forces=forces,
            term=Unseen.of(steps, forces, sightings) if inputs.in_view else steps,
            fluctuations=inputs.pilot.new_zeros(0, forces.size),
            motion=steps.motion,
            steps_of=partial(steps_of, settings=of_movies),
            **fields,
        )

    def term_of_movie(self, place: int) -> DataTerm | None:
        try:
            return self._with_unseen(self.steps_of(self.sightings.movie(place)))
        except TooFewSteps:
            return None
