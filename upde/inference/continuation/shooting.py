"""The loose stages of the path for time series: from the weak form, by multiple shooting, to whole trajectories."""

from dataclasses import replace

import torch
from torch import Tensor

from upde.bayes.gaussian import Gaussian
from upde.bayes.initial_states import with_best_priors
from upde.bayes.priors import Prior
from upde.errors import ConvergenceError
from upde.inference import settings
from upde.inference.continuation.relaxation import Relaxed
from upde.inference.continuation.series import ShootingLoss, WeakLoss
from upde.inference.descent import Point, gauss_newton, under
from upde.inference.settings import SLACKS
from upde.inference.smoothing import Smoothed
from upde.losses.likelihood import Likelihood
from upde.losses.series import tempered, with_fitted_series
from upde.losses.weak import WeakForm
from upde.parameters.layout import Layout
from upde.parameters.unknowns import PositiveScalar


def tighten_series(
    problem: Relaxed, point: Point, prior: Prior, likelihood: Likelihood, smoothed: Smoothed
) -> tuple[Relaxed, Point, Likelihood]:
    """Steady profiles tighten alongside. Returns the last problem, its minimum, and the likelihood of its series."""
    layout, parametrisation = problem.layout, problem.parametrisation
    states = layout.model.decode(smoothed.level.unflatten(-1, layout.model.state_shape))
    early = _with_conditions_alike(layout, prior)
    form = WeakForm(layout, likelihood.timed, states)
    for slack in SLACKS[:2]:
        problem = replace(problem, series=WeakLoss(form, parametrisation))
        point = gauss_newton(replace(problem, slack=slack), point, early, settings.LOOSE_STEPS)
        form = form.as_trusted_as_it_fits(parametrisation.values(point.c[None]))
    values = parametrisation.values(point.c[None])
    likelihood = replace(likelihood, anchor=point.level)
    whole = None if early is not prior else _if_errors_stay_small(likelihood, values, states)
    if whole is None:
        restarting = _as_trusted_as_it_fits(problem, point, likelihood.restarting(states).calibrated(values))
        problem, likelihood = _shooting(problem, point, restarting)
        point = gauss_newton(replace(problem, slack=SLACKS[2]), point, early, settings.LOOSE_STEPS)
        whole = (
            replace(likelihood, anchor=point.level).restarting(None).calibrated(parametrisation.values(point.c[None]))
        )
    whole = _as_trusted_as_it_fits(problem, point, whole)
    problem, likelihood = _shooting(replace(problem, slack=SLACKS[3]), point, whole)
    point = point if early is prior else under(prior, problem, point)
    return problem, gauss_newton(problem, point, prior, settings.NOISE_STEPS), likelihood


def _as_trusted_as_it_fits(problem: Relaxed, point: Point, likelihood: Likelihood) -> Likelihood:
    """With the weight under which a gross misfit of the series counts as noise, and as persistent as it is.

    Under the noise that smoothing found, a model that cannot suit the data has a loss that dwarfs every prior. The
    descent would chase it to wild functions, whose stiff equations take minutes to evolve.
    """
    values, directions = problem.parametrisation.jacobian(point.c[None])
    if not likelihood.misfits_grossly(values):
        return likelihood.weighted(1.0)
    return likelihood.weighted(tempered(with_fitted_series(likelihood, values), values, directions).weight)


def _if_errors_stay_small(likelihood: Likelihood, values: Tensor, states: Tensor) -> Likelihood | None:
    """The calibrated likelihood, if whole trajectories are about as near the data as those that restart at `states`."""
    if any(channel.series is None for channel in likelihood.channels):  # Steady profiles need the stage in between.
        return None
    try:
        whole = likelihood.calibrated(values)
    except ConvergenceError:
        return None
    return whole if whole.value(values) < settings.DRIFTING * whole.restarting(states).value(values) else None


def _shooting(problem: Relaxed, point: Point, likelihood: Likelihood) -> tuple[Relaxed, Likelihood]:
    """With the likelihood of the series, under the priors of first states that suit the point."""
    if problem.layout.first.learned:
        values, directions = problem.parametrisation.jacobian(
            point.c[None]
        )  # The next step then finds its tangents in memory.
        starts = replace(likelihood, channels=likelihood.timed, anchor=point.level).expanded(values, directions).starts
        likelihood = with_best_priors(likelihood, [of_channel for _, of_channel in starts])
    series = ShootingLoss(likelihood, problem.parametrisation)
    return replace(problem, series=series, holds_instrument=bool(problem.channels)), likelihood


def under_own_noise(problem: Relaxed, point: Point, prior: Prior, likelihood: Likelihood) -> tuple[Point, Likelihood]:
    """Snapshots may scatter far more around a model than around their smoothed profiles, and persistently so."""
    for _ in range(settings.NOISE_ROUNDS):
        values, directions = problem.parametrisation.jacobian(point.c[None])
        fitted = with_fitted_series(replace(likelihood, anchor=point.level), values)
        if not likelihood.timed[0].noise.additive:
            freedom = Gaussian.of(problem.linearized(point).information, prior.factor).freedom
            fitted = fitted.with_fitted_noise(values, freedom, known=False)
        fitted = tempered(fitted, values, directions)
        if not noise_differs(likelihood, fitted):
            break
        problem, likelihood = _shooting(problem, point, replace(fitted, anchor=point.level).calibrated(values))
        point = gauss_newton(problem, point, prior, settings.NOISE_STEPS)
    likelihood = replace(likelihood, anchor=point.level).calibrated(problem.parametrisation.values(point.c[None]))
    _, likelihood = _shooting(problem, point, likelihood)
    return point, likelihood


def noise_differs(before: Likelihood, after: Likelihood) -> bool:
    """Whether a fit under the one should be repeated under the other."""
    pairs = zip(after.channels, before.channels, strict=True)
    ratios = torch.cat([(new.noise.precision / old.noise.precision)[old.present] for new, old in pairs])
    return bool(ratios.log().square().mean().sqrt() > settings.NEW_NOISE)


def _with_conditions_alike(layout: Layout, prior: Prior) -> Prior:
    """The prior under which a scalar is the same in all conditions, if any is learned for each.

    Smoothed snapshots hide a weak signal, so a condition that shows little would be led to where nothing moves. There
    its scalars' logarithms have no gradient, and no later stage brings them back.
    """
    offered = list(prior.candidates)
    apart = [
        place for place, unknown in enumerate(layout.terms) if isinstance(unknown, PositiveScalar) and unknown.size > 1
    ]
    for place in apart:
        factors = offered[place].factors
        offered[place] = replace(offered[place], factors=factors.mean(-2, keepdim=True).expand_as(factors))
    return replace(prior, candidates=offered) if apart else prior
