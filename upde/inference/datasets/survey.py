"""A first, rough look at some individuals, without the model: how far do they feel each other?

Its nodes grow geometrically, so that one pass over the pairs shows any range. The evidence then weighs smooth
potentials that end at each of many distances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from upde.bayes.evidence import evidence_by_scale, marginal
from upde.bayes.gaussian import Information
from upde.bayes.priors import Candidates, Choice, Prior, Shape
from upde.bayes.smoothness import prior_of, spectrum
from upde.experiments.direct import DirectExperiment
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.experiments.tracks import FIELD_MODES
from upde.grid import Grid
from upde.inference import settings
from upde.inference.descent import adapt_prior, descend
from upde.losses.individuals.budget import SURVEY_EFFORT, Budget
from upde.losses.individuals.dependence import Dependence
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.positions import PAIRS_COUNT_TWICE, PseudoLikelihood
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.tracks import Steps
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm, Normal
from upde.models.movement import MovementSettings
from upde.parameters.parametrisations import Affine, JointParametrisation

NODES, GROWTH = 56, 1.09
"""The nodes then span a factor of a thousand, and are a twelfth of their distance apart where that matters."""

RANGES, SHORTEST = 21, 0.01
"""The ranges on offer differ by a quarter, down to this share of the widest."""

PAIR_WAVES, PAIR_SHAPES = 12, (Shape(4, 1.5), Shape(4, 4), Shape(2, 3))
"""One bump, a few, or a kink."""

FIELD_SHAPES = (Shape(4, 1), Shape(2, 3))
"""A smooth landscape, or a kinked one."""

ROUNDS = 6
"""Of descending and choosing the priors again. A quadratic loss needs two, and a hard core a few more."""

SEEN = 1.0
"""The nats by which an interaction must beat none, for the data to say anything about its range."""

QUANTILE, MARGIN = 0.75, 2.5
"""The range is this quantile of its posterior, times a margin for the faint tail that a band should still hold."""


@dataclass(frozen=True)
class Survey:
    """The rough `vector` of these `forces`, and for each partner the range that they show, if any."""

    forces: Forces
    vector: Tensor
    ranges: Sequence[float | None]

    @property
    def range(self) -> float | None:
        """The longest of those."""
        return max(filter(None, self.ranges), default=None)

    @classmethod
    def of(
        cls,
        sightings: Sightings,
        grid: Grid,
        budget: Budget,
        movement: MovementSettings,
        partners: int,
        *,
        in_view: bool,
    ) -> "Survey":
        """Among so many types of `partners`. `in_view` says that there are others beyond the window."""
        widest = budget.widest(sightings, in_view=in_view)
        forces = Forces(
            widest * (GROWTH ** np.arange(NODES) - 1) / (GROWTH ** (NODES - 1) - 1),
            grid,
            partners,
            depth=sightings.box.dims > 2,
        )
        numbers, waves = forces.field_waves(FIELD_MODES[grid.dims])
        waves = waves * (not sightings.few)  # A landscape could follow each of them, and repulsion would seem to help.
        rest = grid.tensor(np.zeros(forces.size))
        bare: Steps | PseudoLikelihood
        if sightings.goes_on.any():
            bare = Steps.of(sightings, forces, waves, movement)
            rest[-1] = np.log(bare.motion.D)
        else:
            bare = budget.pseudo_likelihood(sightings, forces, SURVEY_EFFORT)
        term = Unseen.of(bare, forces, sightings) if in_view else bare

        ranges = np.geomspace(SHORTEST * widest, widest, RANGES)
        of_pair = _offer([potential for reach in ranges for potential in _potentials(sightings, forces, reach)])
        of_field = _offer(
            [torch.diag(widths / widths.norm()) for widths in (spectrum(numbers, s) for s in FIELD_SHAPES)]
        )
        rows = torch.cat(
            [forces.embed(forces.pair, grid.tensor(np.eye(forces.pair.stop))), forces.embed(forces.field, waves)]
        )
        parametrisation = JointParametrisation([Affine(rest, rows)], [len(rows)], [forces.size])
        widest_prior = prior_of([*[of_pair] * partners, of_field])
        for partner in range(partners):
            widest_prior = widest_prior.with_choice(partner, widest_prior.choices[partner]._replace(candidate=-1))
        point = _mode(Problem(parametrisation, widest_prior, (DirectExperiment(term),)))
        vector = point.values[0]
        information = point.information
        prior = point.problem.prior
        if isinstance(bare, PseudoLikelihood):
            seen = term.add_unseen(vector) if isinstance(term, Unseen) else vector
            dependence = Dependence.of(bare, seen, sightings.box, in_field=not sightings.few)
            information, prior = _allowing_for(dependence, term, point, rows)
        shown = [_range(*marginal(information, prior, partner), of_pair, ranges) for partner in range(partners)]
        return cls(
            forces,
            _as_far_as_shown(vector, forces, shown, bare.motion.blur) if isinstance(bare, Steps) else vector,
            shown,
        )


def _as_far_as_shown(vector: Tensor, forces: Forces, ranges: Sequence[float | None], blur: float) -> Tensor:
    """Without the forces that the steps do not bear out: those of a partner without a range, and those within the blur.

    A few close pairs can make them steep by chance, and taking those from the steps would add to their scatter.
    """
    potentials = forces.potentials(vector)[:, np.searchsorted(forces.distances[:-1], forces.distances.clip(min=blur))]
    return torch.cat(
        [(potentials * vector.new_tensor([bool(r) for r in ranges])[:, None]).flatten(), vector[forces.field.start :]]
    )


def _mode(problem: Problem) -> Point:
    """From the prior's centre, under the priors that the evidence chooses."""
    origin = problem.prior.factor.new_zeros(problem.prior.factor.shape[1])
    point = descend(Point.at(problem, origin, problem.start(origin)), settings.EXACT_STEPS)
    for _ in range(ROUNDS - 1):
        if (adapted := adapt_prior(point)) is point:
            break
        point = descend(adapted, settings.EXACT_STEPS)
    return point


def _allowing_for(dependence: Dependence, term: DataTerm, point: Point, rows: Tensor) -> tuple[Information, Prior]:
    """With the fluctuations as further coordinates. Slow ones would pass for a long range."""
    zeros = rows.new_zeros(len(dependence.fluctuations))
    prior = point.problem.prior
    normal = term.normal(point.values, [rows[None], dependence.fluctuations[None]])
    weighted = Normal(*(part * dependence.weight / PAIRS_COUNT_TWICE for part in normal))
    prior = Prior([*prior.candidates, Candidates.independent(zeros + 1)], (*prior.choices, Choice(0, 1.0)))
    return Information.at(torch.cat([point.coordinates, zeros]), weighted), prior


def _range(matrix: Tensor, vector: Tensor, offered: Candidates, ranges: np.ndarray) -> float | None:
    """From what the data say about U, and the potentials on offer, which go through the `ranges` in order."""
    factors = offered.factors
    evidence = evidence_by_scale(factors.mT @ matrix @ factors, vector @ factors) + offered.log_prior[:, None]
    if evidence.logsumexp((0, 1)) < SEEN:
        return None
    chances = evidence.view(len(ranges), -1).logsumexp(1).softmax(0).cpu().numpy()
    return float(min(MARGIN * ranges[np.searchsorted(chances.cumsum(), QUANTILE)], ranges[-1]))


def unit_of_pair(neighbours: float) -> float:
    """The size of U at which so many random neighbours change an individual's energy by about 1 kT."""
    return max(neighbours, 1) ** -0.5


def _potentials(sightings: Sightings, forces: Forces, reach: float) -> list[Tensor]:
    """Factors (distances, waves) of processes that fade out at this distance."""
    waves = forces.pair_waves(PAIR_WAVES, reach)
    numbers = forces.grid.arange(PAIR_WAVES) + 1
    fading = unit_of_pair(sightings.crowd.neighbours(reach)) * waves * waves[0]
    return [fading.T * widths / widths.norm() for widths in (spectrum(numbers, shape) for shape in PAIR_SHAPES)]


def _offer(factors: list[Tensor]) -> Candidates:
    return Candidates(torch.stack(factors), factors[0].new_zeros(len(factors)).log_softmax(0))
