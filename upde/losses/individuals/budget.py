"""How much work a pass over the individuals may take, so that the whole cost is at most linear in their number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upde.losses.individuals.forces import Forces
from upde.losses.individuals.positions import PseudoLikelihood
from upde.losses.individuals.sightings import Sightings


class Effort(NamedTuple):
    """The most `places` and `pairs` of one pass, unless each individual's `least_controls` make more."""

    places: int
    pairs: int
    least_controls: int


SURVEY_EFFORT, FIT_EFFORT, TEST_EFFORT = (
    Effort(100_000, 8_000_000, 3),
    Effort(240_000, 24_000_000, 3),
    Effort(100_000, 5_000_000, 15),
)
"""A place takes half a kilobyte, and ten million pairs take about a second. With three controls, an individual says
three quarters of what it would with endless ones. A picture of the pair correlation needs more.
"""

MOST_CONTROLS = 400
"""Their own noise is then a few percent of the data's, even where only a fifth of them matter."""

LEAST_NEIGHBOURS = 48
"""However many individuals there are, the survey looks as far as about four rings of neighbours."""


@dataclass(frozen=True)
class Budget:
    """Of data with so many `rows` of subjects. Each cohort gets its share."""

    rows: int

    def widest(self, sightings: Sightings, *, in_view: bool) -> float:
        """The greatest distance that is looked at. Beyond half of the diagonal, there are hardly any pairs.

        In a field of view and with few snapshots, Ripley's rule holds: a quarter of the side.
        """
        limit = sightings.box.sides.max() / 4 if in_view or sightings.few else sightings.box.diagonal / 2
        looking = (
            self.rows
            if sightings.goes_on.any()
            else min(self.rows * (SURVEY_EFFORT.least_controls + 1), SURVEY_EFFORT.places)
        )
        neighbours = min(max(LEAST_NEIGHBOURS, SURVEY_EFFORT.pairs // looking), int(sightings.counts.max()))
        return min(sightings.crowd.radius(neighbours), float(limit))

    def pseudo_likelihood(self, sightings: Sightings, forces: Forces, effort: Effort) -> PseudoLikelihood:
        """With as many controls as the effort allows. If even the fewest are too many, only some individuals count."""
        affordable = min(effort.places, effort.pairs / max(sightings.crowd.neighbours(forces.range), 1))
        controls = int(np.clip(affordable / self.rows - 1, effort.least_controls, MOST_CONTROLS))
        individuals = max(1, effort.places * sightings.subjects // self.rows // (effort.least_controls + 1))
        return PseudoLikelihood.of(sightings, forces, individuals, controls)
