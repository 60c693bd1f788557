"""Which key would mend a misfit? Each offers the fit further directions, and Rao's score test tells their gain."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from upde.assessment.trust.local_analysis import LocalAnalysis
from upde.assessment.trust.sharing import common_scalars
from upde.bayes.gaussian import Information
from upde.bayes.score_test import ScoreTest
from upde.data import Observations
from upde.experiments.base import Latent
from upde.experiments.misfit import Misfit
from upde.experiments.noise import with_smoothing_noise
from upde.experiments.profiles import ProfileExperiment
from upde.grid.modes import fourier_modes
from upde.inference.datasets.wells import MAX_WELLS, wells_of
from upde.measurement.channels import Channel
from upde.measurement.links import IdentityLink
from upde.measurement.nuisances import project_out
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Family
from upde.terms import Potential

MENDS = 0.5
"""A key is named if it would remove this share of the misfit's sum of squares."""

PER_DIRECTION = 0.1
"""A gain is divided by this power of its number of directions, so eight must gain a quarter more than one."""

FREE_MODES = 8
"""The waves by which a family may leave its form."""

LANDSCAPE_MODES = 4
"""The waves on each axis by which a missing potential is looked for."""

ROUNDING = 1e-10
"""A probe's direction with under this share of its largest variance is only a rounding error."""


@dataclass(frozen=True)
class _Probe:
    """What a key would let the fit do: change one channel's weighted means along `columns` (states, m, k)."""

    advice: str
    columns: Tensor


def remedy(local: LocalAnalysis, data: Observations) -> str | None:
    """A sentence, if any key would help. The residuals are taken as the fit test took them."""
    point = with_smoothing_noise(local.point)
    products = point.values.new_zeros(())
    for experiment, latent in point.select(ProfileExperiment):
        columns, counts = _columns(local, experiment, latent, data)
        products = products + columns.T @ columns
    gains = _gains(products, local.prior.factor, counts)
    needed = MENDS * Misfit.of(point).excess
    enough = {advice: gain / counts[advice] ** PER_DIRECTION for advice, gain in gains.items() if gain >= needed}
    return max(enough, key=enough.__getitem__, default=None)


def _columns(
    local: LocalAnalysis, experiment: ProfileExperiment, latent: Latent, data: Observations
) -> tuple[Tensor, dict[str, int]]:
    """An experiment's Jacobian, probes and residuals side by side, without what its latent variables can imitate."""
    values = local.point.values
    directions = local.point.directions
    count = len(local.point.coordinates)
    channel = experiment.observed_through(values[0])
    _, residual, jacobian = (part[0] for part in experiment.linearize_states(values, directions, latent))
    by_unknowns, by_initial = jacobian[..., :count], jacobian[..., count:]
    probes = [
        *_of_measurement(local.layout, channel, latent.levels, data),
        *_of_wells(local, channel, by_unknowns, data),
        *_of_families(local, experiment, latent),
    ]
    columns = torch.cat([by_unknowns, *(probe.columns for probe in probes), residual[..., None]], dim=-1)
    if experiment.nuisances.count:
        by_nuisances = channel.linearize(latent.levels, experiment.nuisances.directions(latent.levels)).jacobian
        columns = project_out(columns, by_nuisances)
    return experiment.marginalise_latent(columns, by_initial), {
        probe.advice: probe.columns.shape[-1] for probe in probes
    }


def _of_measurement(layout: Layout, channel: Channel, level: Tensor, data: Observations) -> Iterator[_Probe]:
    """A potential is among these, as it first of all multiplies each profile by one pattern."""
    model = layout.model
    grid = layout.model.grid
    mean = channel.mean(level)
    weight = channel.noise.score(channel.y, mean).weight
    learned = {unknown.setting for unknown in layout.settings}

    def probe(advice: str, changes: Tensor) -> _Probe:
        columns = channel.noise.decorrelate(changes * weight[..., None])
        return _Probe(advice, columns.reshape(len(level), -1, changes.shape[-1]))

    if "background" not in learned and data.kind != "samples" and data.learns_initial_states:
        yield probe("It looks like a background: try data.background=learn.", torch.ones_like(mean)[..., None])
    if "blur" not in learned and data.learns_initial_states:
        curvature = grid.laplacian(channel.sampling.link.amount(level).view(-1, *grid.shape)).flatten(1)
        blurring = replace(channel.sampling, link=IdentityLink()).mean(curvature)
        yield probe("It looks like a blur: try data.blur=learn.", blurring[..., None])
    if unlearned := [name for name, term in model.terms.items() if isinstance(term, Potential) and not term.learned]:
        periods = grid.tensor(grid.offsets.lengths)  # Between walls, the longest wave is half of one.
        phases = (2 * math.pi * (channel.x / periods)[..., None] * (grid.arange(LANDSCAPE_MODES) + 1)).flatten(-2)
        advice = f"It depends on the place, as a potential or uneven light would: try {unlearned[0]}=mlp."
        yield probe(advice, mean[..., None] * torch.cat([phases.cos(), phases.sin()], dim=-1))


def _of_wells(local: LocalAnalysis, channel: Channel, jacobian: Tensor, data: Observations) -> Iterator[_Probe]:
    """A common scalar may take its own value in each condition, or in each well if the data name none."""
    layout = local.layout
    groups = layout.conditions.groups if layout.conditions.named else wells_of(layout)
    if not 0 < groups.max() < MAX_WELLS:
        return
    member = one_hot(torch.tensor(groups, device=jacobian.device))[channel.states, None, 1:]
    whose = "conditions" if layout.conditions.named else "series" if data.timed else "profiles"
    for name, place, change in common_scalars(local, data):
        advice = f"The {whose} seem to differ in {name}: try {name}=per_condition."
        yield _Probe(advice, jacobian[..., local.rows(place)] @ change * member)


def _of_families(local: LocalAnalysis, experiment: ProfileExperiment, latent: Latent) -> Iterator[_Probe]:
    for family in local.layout.families:
        place = local.layout.terms.index(family)
        modes = fourier_modes(family.term.scaled_nodes(family.grid), family.term.domain, FREE_MODES)[1]
        directions = list(local.point.directions)
        directions[place] = modes.tile(1, 1, family.size // modes.shape[1])
        jacobian = experiment.linearize_states(local.point.values, directions, latent).jacobian[0]
        first = local.rows(place).start
        yield _Probe(_free_form(family), jacobian[..., first : first + len(modes)])


def _free_form(family: Family) -> str:
    return f"The form that you gave may be wrong: try {family.name}=mlp."


def _gains(products: Tensor, factor: Tensor, counts: dict[str, int]) -> dict[str, float]:
    """What each probe takes off the sum of squares, beyond chance, while the fit follows under its prior's `factor`."""
    test = ScoreTest.of(Information(products[:-1, :-1], -products[:-1, -1], 0.0), factor)
    gains = {}
    for (advice, count), stop in zip(counts.items(), np.cumsum(list(counts.values())), strict=True):
        probe = test.restrict(slice(stop - count, stop))
        statistic, _ = probe.statistic(ROUNDING * float(torch.linalg.matrix_norm(probe.covariance, 2)))
        gains[advice] = statistic - count
    return gains


def general_advice(layout: Layout, data: Observations, differing: Iterable[str]) -> str:
    """Where there is no `remedy`. Some common quantities may plainly be `differing` between the conditions."""
    if scalar := next((name for name in differing if name in layout.factors), None):
        return f"The conditions seem to differ in {scalar}: try {scalar}=per_condition."
    if scalar := next(iter(layout.model.held.values()), None):
        return f"The {scalar} that you gave may be wrong: try {scalar}=learn."
    if layout.model.species:
        return "Check that each column is matched to the right species, and each term of the equation."
    if data.timed and data.learns_initial_states and layout.model.positive and not layout.model.unit_mass:
        return "If the snapshots hold the same individuals, try data.initial=first."
    if layout.families:
        return _free_form(layout.families[0])
    return (
        "No single key seems to mend it. Check data.period and grid.boundary, and try more grid.points. "
        "If the profiles may follow different models, fit them apart."
    )
