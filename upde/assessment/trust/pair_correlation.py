"""The pair correlation of the data beside the fitted model's.

The model's needs no simulation. At equilibrium, the neighbours that an individual has at some distance are on average
those that it would have if it were placed anew by T, among the others as they are (Georgii, Nguyen and Zessin).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

from upde.assessment.estimates import PairCorrelation
from upde.assessment.trust.examination import Answer
from upde.experiments.tracks import Tracks
from upde.inference.datasets.individuals import Individuals
from upde.losses.individuals.budget import TEST_EFFORT, Budget
from upde.losses.individuals.dependence import Dependence
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.unseen import Unseen, headings

BEYOND, NODES = 1.5, 97
"""The comparison goes this many times as far as the range, on nodes as close as the kernel's."""

BINS = (7, 9, 13, 17, 25)
"""The numbers of bins on offer, whose centres are nodes. The square root of the pairs tells which."""

ONE_PAIR = 4.0
"""The variance of one pair, which counts twice. Every bin gets it, as a rare pair is no normal variable."""

SIDES = 0.1
"""In a field of view, all counts may be off together by this share: the unseen neighbours are known only roughly."""

SPREAD_DRAWS = 40
"""So many draws show the uncertainty of what the steps predict to about a tenth."""


@dataclass(frozen=True)
class Counted:
    """Ordered pairs in each bin: `observed`, `expected`, and under an `even` spread. The first two differ by noise of
    this `covariance`. In the `broadest` features, dependence makes the noise's variance so many times larger.
    """

    observed: np.ndarray
    expected: np.ndarray
    even: np.ndarray
    covariance: np.ndarray
    broadest: float

    def misfit(self, counts: np.ndarray) -> float:
        """χ² of the observed counts against these."""
        return float((self.observed - counts) @ np.linalg.solve(self.covariance, self.observed - counts))


@dataclass(frozen=True)
class PairComparison:
    """Each cohort's `counts` in bins around the distances `r`."""

    r: np.ndarray
    counts: list[Counted]

    @classmethod
    def of(cls, individuals: Individuals, answer: Answer) -> "PairComparison":
        box = individuals.sightings[0].box
        farthest = max(individuals.forces.range, min(BEYOND * individuals.forces.range, box.diagonal / 2))
        forces = replace(individuals.forces, distances=np.linspace(0, farthest, NODES))
        budget = Budget(sum(seen.subjects for seen in individuals.sightings))
        pairs = sum(seen.subjects * seen.crowd.neighbours(farthest) for seen in individuals.sightings) / 2
        r = np.linspace(0, farthest, max([BINS[0], *(count for count in BINS if 2 * count <= pairs**0.5)]))
        counts = []
        for cohort in individuals.experiments:
            # A fit to the same positions follows their noise. One to steps does not, and so its own error counts.
            drawn = (
                answer.draws.values[:SPREAD_DRAWS] if answer.draws and individuals.tracks else answer.estimate.values
            )
            fitted = cohort.true_forces(torch.cat([answer.estimate.values, drawn]))
            vectors = torch.stack([forces.interpolate_from(of_cohort, individuals.forces) for of_cohort in fitted])
            if isinstance(cohort, Tracks):  # The pairs were seen through the localisation error.
                blurring = forces.grid.tensor(forces.blurring(cohort.motion.localisation))
                vectors[:, forces.pair] = -((-forces.potentials(vectors)).exp() @ blurring.T).log().flatten(1)
            counts.append(_counted(cohort.sightings, forces, budget, r, vectors, individuals.data.in_view))
        return cls(r, counts)

    @property
    def p_value(self) -> float:
        """That the model would miss the data by as much."""
        return float(
            chdtrc(len(self.r) * len(self.counts), sum(counted.misfit(counted.expected) for counted in self.counts))
        )

    @property
    def unexplained(self) -> float:
        """The share of the departure from an even spread that the model leaves, beyond the noise."""
        left = sum(counted.misfit(counted.expected) - len(self.r) for counted in self.counts)
        return left / max(sum(counted.misfit(counted.even) - len(self.r) for counted in self.counts), 1)

    @property
    def correlation(self) -> PairCorrelation:
        """Of all cohorts together."""
        observed, expected, even, covariance = (
            np.sum([getattr(counted, name) for counted in self.counts], 0)
            for name in ("observed", "expected", "even", "covariance")
        )
        even = np.where(even > 0, even, np.nan)
        return PairCorrelation(self.r, observed / even, expected / even, np.sqrt(np.diagonal(covariance)) / even)


def _hats(r: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Each distance's share (bins, distances) in each bin: all of it at the bin's centre, and none at the next."""
    return (1 - np.abs(distances - r[:, None]) / r[1]).clip(min=0)


def _even_shares(sightings: Sightings, r: np.ndarray) -> np.ndarray:
    """The probability that two random points of the window fall into each bin."""
    box = sightings.box
    edges = np.linspace(0, r[-1], 20 * len(r))
    middles = (edges[1:] + edges[:-1]) / 2
    offsets = middles[:, None, None] * headings(box.dims)
    if sightings.windows is not None:
        density = sightings.windows.density_of_offsets(offsets, sightings.frames)
    else:
        shares = np.abs(offsets) / box.sides
        density = ((shares <= 0.5).all(-1) if box.periodic else (1 - shares).clip(min=0).prod(-1)) / box.volume
    return _hats(r, middles) @ (density.mean(-1) * np.diff([box.ball(edge) for edge in edges]))


def _counted(
    sightings: Sightings, forces: Forces, budget: Budget, r: np.ndarray, vectors: Tensor, in_view: bool
) -> Counted:
    """Under the first of the `vectors` of forces. The others are draws around it."""
    term = budget.pseudo_likelihood(sightings, forces, TEST_EFFORT)
    vectors = Unseen.of(term, forces, sightings).add_unseen(vectors) if in_view else vectors
    hats = np.tile(_hats(r, forces.distances), forces.partners)  # Neighbours of all types count together.
    bins = forces.embed(forces.pair, forces.grid.tensor(hats))
    dependence = Dependence.of(term, vectors[0], sightings.box, in_field=True)
    errors = (vectors[1:] - vectors[0]) / (len(vectors) - 1) ** 0.5
    normal = term.normal(vectors[:1], [columns[None] for columns in (bins, dependence.fluctuations, errors)])
    excess, curvature = (part[0, : len(r)].cpu().numpy() / term.weight for part in normal[1:])
    of_bins, coupled = curvature[:, : len(r)], curvature[:, len(r) :]
    observed = hats @ term.pairs[:, 0].sum(0)
    even = (sightings.counts[term.frames] - 1).sum() * _even_shares(sightings, r)
    covariance = of_bins / dependence.weight + coupled @ coupled.T + ONE_PAIR * np.eye(len(r))
    covariance += in_view * np.outer(SIDES * observed, SIDES * observed)
    return Counted(observed, observed - excess, even, covariance, dependence.broadest)
