"""Snapshots of the positions of individuals at equilibrium, by their pseudo-likelihood."""

from dataclasses import dataclass, replace
from typing import Any

from upde.experiments.individuals import Cohort, CohortInputs
from upde.losses.individuals.budget import FIT_EFFORT
from upde.losses.individuals.controls import settled_distance
from upde.losses.individuals.dependence import Dependence
from upde.losses.individuals.positions import PseudoLikelihood
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class Positions(Cohort):
    """The pseudo-likelihood is weighted, and given fluctuations, to allow for how its terms depend on each other."""

    weighted: PseudoLikelihood

    description = "a pseudo-likelihood, of each individual given the others"

    @classmethod
    def of(cls, inputs: CohortInputs, **fields: Any) -> "Positions":
        """The `fields` are those of any cohort."""
        sightings, forces, pilot = inputs.sightings, inputs.forces, inputs.pilot
        term = inputs.budget.pseudo_likelihood(sightings, forces, FIT_EFFORT)
        notes = []
        if len(term.frames) < sightings.subjects:
            notes.append(
                f"A random {len(term.frames):,} of {sightings.subjects:,} positions count, each among all others."
            )
        if (tile := settled_distance(sightings)) is not None:
            notes.append(f"Successive frames are alike, so equilibrium is assumed only over distances of {tile:.3g}.")
        unseen = Unseen.of(term, forces, sightings) if inputs.in_view else None
        with_unseen = pilot if unseen is None else unseen.add_unseen(pilot)
        dependence = Dependence.of(term, with_unseen, sightings.box, in_field=inputs.learns_field)
        weighted = replace(term, weight=dependence.weight)
        return cls(
            sightings=sightings,
            forces=forces,
            term=weighted if unseen is None else replace(unseen, term=weighted),
            fluctuations=dependence.fluctuations,
            notes=notes,
            weighted=weighted,
            **fields,
        )

    def term_of_movie(self, place: int) -> DataTerm | None:
        individuals = self.sightings.movie_of(self.weighted.frames) == place
        return self._with_unseen(self.weighted.select(individuals)) if individuals.any() else None
