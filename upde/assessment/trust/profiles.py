"""The fitted profiles beside the data: what each data term expects, its fit test, and what limits a verdict."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.analysis.stability import spectrum
from upde.assessment.estimates import Fitted, FitTest
from upde.assessment.trust.arguments import find_arguments, functions_without_level
from upde.assessment.trust.cautions import of_profiles
from upde.assessment.trust.examination import Answer, Examination, examine
from upde.assessment.trust.flaws import flaws
from upde.assessment.trust.goodness import exact_test, noisy_test
from upde.assessment.trust.verdict import Limitations, count_shapes
from upde.data.gridding import look_blurred
from upde.experiments.level_space import FLAT
from upde.experiments.noise import with_weight
from upde.experiments.point import Point
from upde.experiments.problem import all_levels
from upde.experiments.profiles import ProfileExperiment
from upde.inference.datasets.profiles import Profiles, ProfilesByLikelihood, ProfilesByResidual
from upde.measurement.imaging import image_on_grid
from upde.measurement.links import link_of
from upde.parameters.effects import ReplicateEffect
from upde.parameters.instrument import Instrument
from upde.parameters.layout import Layout
from upde.terms import Kernel, Potential
from upde.terms.tables import at_time

DENSE_STABILITY = 1024
"""Without a `hessian`, stability takes a dense matrix. Above this many unknowns, a fit goes without it."""

SAME_EXACT_SHAPE, SAME_NOISY_SHAPE = 1e-4, 0.05
"""The relative distance within which two states are one shape: well above what rounding, or fitted noise, makes."""

IN_ONE_PLACE = 0.8
"""The share of the variance. A lamp is not quite alike in all wells, so this leaves room for a tenth of a period."""


@examine.register
def _of_likelihood(profiles: ProfilesByLikelihood, answer: Answer) -> Examination:
    assert answer.posterior is not None
    assert answer.draws is not None
    fitted, test = _by_likelihood(profiles, answer.point), noisy_test(profiles, answer.point)
    found = flaws(profiles, fitted, answer.estimate, answer.draws, answer.posterior.modes[0])
    return replace(_examination(profiles, answer, fitted, test), flaws=found)


@examine.register
def _of_residual(profiles: ProfilesByResidual, answer: Answer) -> Examination:
    return _examination(profiles, answer, *_by_residual(profiles, answer.estimate.values))


def _examination(profiles: Profiles, answer: Answer, fitted: Fitted, test: FitTest | None) -> Examination:
    limits = _limitations(profiles, answer.estimate.values, fitted, test)
    return Examination(test, limits, tuple(of_profiles(profiles, limits, fitted)), fitted)


def _by_likelihood(profiles: Profiles, point: Point) -> Fitted:
    model = profiles.model
    layout = profiles.layout
    values = point.values
    level = all_levels(point.latents)
    totals = model.totals(link_of(model).amount(level).view(-1, *model.grid.shape)).cpu().numpy()
    unweighted = with_weight(point, 1.0).problem.select(ProfileExperiment)
    noise = torch.cat([experiment.channel.noise.typical_level() for experiment in unweighted]).cpu().numpy()
    states = model.decode(level.unflatten(-1, model.state_shape))
    unstable = _unstable(profiles, values, states)
    instrument, shares = layout.instrument(values[0]), layout.split(values[0])
    fitted = replace(
        _fitted(profiles, states, totals, unstable, noise),
        instrument={name: sizes.cpu().numpy() for name, sizes in instrument.items()},
        effects={
            effect.target: effect.factors(shares[effect.name], profiles.states).cpu().numpy()
            for effect in layout.effects
            if isinstance(effect, ReplicateEffect)
        },
    )
    if instrument:
        fitted = replace(fitted, observed=_without_instrument(profiles, level, instrument).cpu().numpy())
    return fitted


def _without_instrument(profiles: Profiles, level: Tensor, instrument: Instrument) -> Tensor:
    """The smoothed data (profiles, nodes), less what the instrument did to the fitted levels."""
    model, data, grid = profiles.model, profiles.data, profiles.model.grid
    fitted, smoothed = (
        link_of(model).amount(levels).view(len(data), -1) for levels in (level, profiles.smoothed.level)
    )
    seen = image_on_grid(grid, fitted, instrument)
    if "background" in instrument and isinstance(data.background, str):  # Smoothing has taken out a known one.
        seen = seen + instrument["background"].tile(len(level))[:, None] / (math.prod(data.bin_widths) or 1)
    corrected = smoothed - (seen - fitted)
    return corrected / model.totals(fitted.view(-1, *grid.shape))[:, None]


def _by_residual(profiles: ProfilesByResidual, values: Tensor) -> tuple[Fitted, FitTest | None]:
    """The fitted profile is T(u), or u after one step towards balance. Noisy data get no test."""
    model = profiles.model
    diagnosis = profiles.diagnosis
    u = profiles.term.u
    tables = profiles.layout.tables(values)
    if model.has("fixed_point"):
        image = model.fixed_point(u[None], tables)[0]
    else:
        z = model.encode(u[None], tables)
        image = model.decode(z - model.balance(z, tables))[0]
    misfit = float((image - u).norm() / u.norm())
    sizes = u.reshape(-1, model.grid.size).square().mean(-1).sqrt().cpu().numpy()
    noise = max(misfit, 1e-6) * diagnosis.totals * sizes
    unstable = _unstable(profiles, values, image) if diagnosis.exact else np.full(len(u), -1)
    test = exact_test(misfit, u.numel(), diagnosis.exact) if diagnosis.noise_free else None
    return _fitted(profiles, image, diagnosis.totals, unstable, noise), test


def _fitted(profiles: Profiles, states: Tensor, totals: np.ndarray, unstable: np.ndarray, noise: np.ndarray) -> Fitted:
    model = profiles.model
    if profiles.diagnosis.noise_free:
        observed = profiles.diagnosis.states
        uncertainty = np.zeros(len(totals))
    else:
        observed = model.decode(profiles.smoothed.level.unflatten(-1, model.state_shape))
        uncertainty = profiles.smoothed.uncertainty
    states, observed = (u.reshape(-1, model.grid.size) for u in (states, observed))
    return Fitted(
        states.cpu().numpy(), totals, unstable.repeat(model.components), noise, observed.cpu().numpy(), uncertainty
    )


def _system(layout: Layout, values: Tensor, state: int) -> Balance:
    tables = layout.tables(values, slice(state, state + 1))
    return Balance(layout.model, {name: table[0, 0] for name, table in tables.items()}, layout.symmetric)


def _unstable(profiles: Profiles, values: Tensor, states: Tensor) -> np.ndarray:
    """Each steady state's unstable directions, or −1."""
    model = profiles.model
    counts = np.full(len(states), -1)
    if model.has("hessian") or states[0].numel() <= DENSE_STABILITY:
        for state, profile in enumerate(profiles.data.profiles[:: model.components]):
            if profile.time is None:
                system = _system(profiles.layout, values, state)
                counts[state] = spectrum(system, system.coordinates(states[state])).unstable
    return counts


def _limitations(profiles: Profiles, values: Tensor, fitted: Fitted, test: FitTest | None) -> Limitations:
    """What the data as a whole cannot show."""
    model, layout, diagnosis, axes = profiles.model, profiles.layout, profiles.diagnosis, profiles.model.grid.axes
    if diagnosis.noise_free:
        states, tolerance = diagnosis.states, SAME_EXACT_SHAPE
        flat = bool((states.std(axes) < 1e-6 * states.mean(axes).abs()).all())
    else:
        states = model.grid.tensor(fitted.states).view(-1, *model.state_shape)
        tolerance = SAME_NOISY_SHAPE
        flat = all(repeats == FLAT for repeats in profiles.smoothed.repeats)
    sharing = [states]  # The states that share all functions.
    if any(function.copies > 1 for function in layout.functions):
        sharing = [
            states[layout.conditions.groups[profiles.states] == place] for place in range(len(layout.conditions))
        ]
        sharing = [group for group in sharing if len(group)]
    kinds = {type(function.term) for function in layout.functions}
    testable = diagnosis.noise_free and Kernel in kinds
    fitted_states = model.grid.tensor(fitted.states).view(1, -1, *model.state_shape)
    tables = at_time(layout.tables(values, profiles.states), layout.times[None, profiles.states])
    system = _system(layout, values, 0)
    one_shape = flat or all(count_shapes(system, group, tolerance) == 1 for group in sharing)
    return Limitations(
        rejected=bool(test and test.rejected),
        rough=bool(test and test.rough),
        flat=flat,
        one_shape=one_shape,
        # Any one steady profile u is that of the landscape −log u.
        imitable=one_shape and _lie_in_one_place(states),
        confounded={Kernel, Potential} <= kinds and bool(layout.free_functions),
        blurred=testable
        and model.has("linear_residual")
        and look_blurred(profiles.data, model.grid, diagnosis.system.misfit),
        arguments=find_arguments(layout, fitted_states, tables),
        up_to_a_constant=functions_without_level(layout, fitted_states, tables),
    )


def _lie_in_one_place(states: Tensor) -> bool:
    """Whether their mean keeps most of their unevenness. That of n patterns at random places would keep 1/n of it."""
    flat = states.flatten(1)
    return bool(flat.mean(0).var() >= IN_ONE_PLACE * flat.var(1).mean())
