"""From a model and the data of individuals to the layout and the data term of their fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from upde import progress
from upde.data import Observations
from upde.data.tracks import Links
from upde.errors import InputError
from upde.grid.modes import PLANE_MODES
from upde.inference.individuals.survey import FIELD_MODES, MARGIN, Survey, unit_of_pair
from upde.losses.individuals.budget import FIT, Budget
from upde.losses.individuals.cohorts import Cohort, Individuals
from upde.losses.individuals.controls import settled_distance
from upde.losses.individuals.dependence import Dependence
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.motion import Motion
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.tracks import Steps
from upde.losses.individuals.unseen import Unseen
from upde.losses.term import DataTerm
from upde.models import AggregationDiffusion, Model
from upde.parameters.conditions import Conditions
from upde.parameters.fluctuations import Fluctuations
from upde.parameters.layout import Layout
from upde.terms import Function, Kernel
from upde.terms.pairs import PairKernel, known_range

LEAST_PAIRS = 50
"""Fewer could not show even a strong interaction that reaches a tenth of them."""

MOST_NEIGHBOURS, MOST_PAIRS = 200, 200_000_000
"""A range that was given may hold that many neighbours of each individual, or else that many pairs in all."""

MAX_COHORTS = 48
"""Each has a survey and a data term of its own."""

LEARNED_FIELD_MODES = {1: 48, 2: PLANE_MODES}
"""The instruments of a learned V, on a line and on a plane: about all that its prior allows."""


@dataclass(frozen=True)
class Prepared:
    """The data `term`, each cohort's `sightings`, the `motions` of those that are tracks, and `notes` for the user."""

    term: Individuals
    sightings: Sequence[Sightings]
    motions: Sequence[Motion]
    notes: tuple[str, ...]


@progress.phase("Finding the neighbours")
def prepare(model: Model, data: Observations) -> Prepared:
    """Raises `InputError` for another equation, and for too few pairs or steps."""
    if not isinstance(model, AggregationDiffusion):
        raise InputError(f"The {data.kind} of individuals need equation=aggregation, not {type(model).__name__}.")
    grid, kernel, in_view = model.grid, model.terms["W"], data.boundary == "open"
    assert isinstance(kernel, Kernel)
    members = _cohorts(model, data)
    sightings = [Sightings.of(data, [data.profiles[place] for place in group]) for group in members]
    budget = Budget(sum(map(len, sightings)))
    given = kernel.range if kernel.learned else known_range(kernel, grid)
    if model.interacts():
        _require_pairs(sightings, given)
    surveys = [Survey.of(seen, grid, budget, in_view=in_view) for seen in sightings]
    reach, note = _range(surveys, given, sightings[0])

    count = budget.rows / sum(seen.snapshots for seen in sightings)
    neighbours = sum(len(seen) * seen.crowd.neighbours(reach) for seen in sightings) / budget.rows
    kernel = PairKernel.of(kernel.in_size(count * unit_of_pair(neighbours)), grid, reach)
    kernel.noticed = any(survey.range is not None for survey in surveys)
    layout, forces = Layout(model.replace(W=kernel), data), Forces(kernel.distances, grid)
    builder = _Builder(forces, budget, in_view, model.terms["V"].learned, notes=[note] * model.interacts())
    build = builder.of_tracks if data.kind == "tracks" else builder.of_positions
    pilots = [forces.moved(survey.vector, survey.forces) for survey in surveys]
    cohorts = [
        Cohort(group, *build(seen, pilot)) for group, seen, pilot in zip(members, sightings, pilots, strict=True)
    ]
    return Prepared(_joined(layout, forces, count, cohorts), sightings, builder.motions, tuple(builder.notes))


@dataclass(frozen=True)
class _Builder:
    """Builds each cohort's data term and its fluctuations, from its sightings and a rough vector of its forces."""

    forces: Forces
    budget: Budget
    in_view: bool
    learns_field: bool
    notes: list[str]
    motions: list[Motion] = field(default_factory=list)

    def of_tracks(self, sightings: Sightings, pilot: Tensor) -> tuple[DataTerm, Tensor]:
        forces = self.forces
        modes = (LEARNED_FIELD_MODES if self.learns_field else FIELD_MODES)[forces.grid.dims]
        steps = Steps.of(sightings, forces, forces.field_waves(modes)[1], pilot)
        self.motions.append(steps.motion)
        return Unseen.of(steps, forces, sightings) if self.in_view else steps, pilot.new_zeros(0, forces.size)

    def of_positions(self, sightings: Sightings, pilot: Tensor) -> tuple[DataTerm, Tensor]:
        term = self.budget.pseudo_likelihood(sightings, self.forces, FIT)
        if len(term.frames) < len(sightings):
            self.notes.append(
                f"A random {len(term.frames):,} of {len(sightings):,} positions count, each among all others."
            )
        if (tile := settled_distance(sightings)) is not None:
            self.notes.append(
                f"Successive frames are alike, so equilibrium is assumed only over distances of {tile:.3g}."
            )
        unseen = Unseen.of(term, self.forces, sightings) if self.in_view else None
        seen = pilot if unseen is None else unseen.completed(pilot)
        dependence = Dependence.of(term, seen, sightings.box, in_field=self.learns_field)
        weighted = replace(term, weight=dependence.weight)
        return weighted if unseen is None else replace(unseen, term=weighted), dependence.fluctuations


def _cohorts(model: Model, data: Observations) -> list[list[int]]:
    """The profiles that are fitted together: those of one condition and, for tracks, of one interval."""
    conditions = Conditions.of(data, 1)
    varying = any(term.varies if isinstance(term, Function) else term.per_condition for term in model.terms.values())
    apart = varying or (conditions.named and len(conditions) <= MAX_COHORTS)
    members: dict[tuple, list[int]] = {}
    for place, (profile, group) in enumerate(zip(data.profiles, conditions.groups, strict=True)):
        interval = "" if profile.tracks is None else f"{Links.of(profile).interval:.2g}"
        members.setdefault((group * apart, interval), []).append(place)
    if len(members) > MAX_COHORTS:
        raise InputError(
            f"These {data.kind} have {len(members)} conditions or frame rates, and the limit is {MAX_COHORTS}. "
            "Without data.condition, each movie and each group is a condition of its own."
        )
    return list(members.values())


def _require_pairs(sightings: Sequence[Sightings], given: float | None) -> None:
    """Within a range that was `given`, the pairs count that there are, or that an even spread would have."""
    pairs, rows = sum(seen.counts @ (seen.counts - 1) for seen in sightings) // 2, sum(map(len, sightings))
    if pairs < LEAST_PAIRS:
        raise InputError(
            f"Too few pairs: only {pairs} are seen together in a frame, and an interaction needs {LEAST_PAIRS}. "
            "Check that data.group and data.time leave several individuals in each snapshot."
        )
    if given is None:
        return
    box = sightings[0].box
    near = sum(len(seen) * seen.crowd.neighbours(min(given, box.diagonal)) for seen in sightings) / 2
    if (count := max(near, pairs * box.ball(given) / box.volume)) < LEAST_PAIRS / 5:
        raise InputError(f"Too few pairs: about {count:.0f} lie within W's range of {given:g}. Check its unit.")
    if near > max(MOST_NEIGHBOURS * rows / 2, MOST_PAIRS):
        raise InputError(f"{near:,.0f} pairs lie within W's range of {given:g}, which is too many. Shorten it.")


def _range(surveys: Sequence[Survey], given: float | None, sightings: Sightings) -> tuple[float, str]:
    """The distance up to which pairs count, and a note on it."""
    if given:
        farthest = sightings.box.diagonal / (2 if sightings.box.periodic else 1)
        reach, suggested = min(given, farthest), max(survey.range or 0 for survey in surveys) / MARGIN
        doubt = f" The data suggest an interaction as far as {suggested:.2g}." * (suggested > MARGIN * reach)
        return reach, f"Individuals feel each other up to W's range of {reach:.3g}.{doubt}"
    widest = max(survey.forces.range for survey in surveys)
    if not (shown := [survey.range for survey in surveys if survey.range is not None]):
        return (
            widest,
            f"No range stands out, so all pairs count up to a distance of {widest:.3g}; W.range sets another.",
        )
    return max(shown), (
        f"Pairs count up to a distance of {max(shown):.3g}, chosen from a look as far as {widest:.3g}; "
        "W.range sets another."
    )


def _joined(layout: Layout, forces: Forces, count: float, cohorts: Sequence[Cohort]) -> Individuals:
    """Each cohort has fluctuations of its own among the layout's."""
    blocks = torch.block_diag(*(cohort.fluctuations for cohort in cohorts)).split(forces.size, dim=1)
    cohorts = [replace(cohort, fluctuations=block) for cohort, block in zip(cohorts, blocks, strict=True)]
    chance = [Fluctuations(len(blocks[0]), forces.grid)] if len(blocks[0]) else []
    return Individuals(layout.allowing([], [], chance), forces, count, cohorts)
