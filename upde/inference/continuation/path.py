"""Penalty continuation: tighten the slack in stages, from the smoothed data to nearly exact states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor
from torch.linalg import LinAlgError

from upde.bayes.evidence import evidence_under, weigh_priors
from upde.bayes.gaussian import Gaussian
from upde.bayes.priors import Prior
from upde.inference import settings
from upde.inference.checkpoints import UNKEPT, Checkpoints
from upde.inference.continuation.background import less_background
from upde.inference.continuation.levels import LevelSpace
from upde.inference.continuation.relaxation import Relaxed
from upde.inference.continuation.series import ShootingLoss
from upde.inference.continuation.shooting import tighten_series, under_own_noise
from upde.inference.continuation.stand import Stand
from upde.inference.descent import Point, gauss_newton, under
from upde.inference.settings import SLACKS
from upde.inference.smoothing import Smoothed
from upde.losses.likelihood import Likelihood
from upde.losses.series import with_fitted_series
from upde.measurement.channels import Channel
from upde.parameters.layout import Layout
from upde.parameters.parametrisations import JointParametrisation


@dataclass(frozen=True)
class Arrival:
    """The `stand` at which a path ends, and the last `relaxed` problem on it."""

    stand: Stand
    relaxed: Relaxed

    @cached_property
    def laplace(self) -> Gaussian:
        """The Laplace approximation of the relaxed problem there."""
        return Gaussian.of(self.relaxed.linearized(self.stand.point).information, self.stand.prior.factor)


@dataclass(frozen=True)
class Path:
    """From the origin of the `parametrisation`, where the `prior` is centred, but with any given coordinates of the
    `instrument`.

    With `symmetric`, profiles are held to the symmetry that they seem to have. With `adapts`, the evidence chooses the
    prior and the instrument move, but only once the states are nearly steady. Each half raises `ConvergenceError` or
    `LinAlgError` if the path is lost.
    """

    layout: Layout
    smoothed: Smoothed
    parametrisation: JointParametrisation
    prior: Prior
    symmetric: bool
    adapts: bool
    instrument: Tensor | None = None

    def _problem(self) -> Relaxed:
        """The loosest, with the leading channels."""
        steady = self._steady()
        leaders = steady[:: math.ceil(len(steady) / settings.LEADING_CHANNELS) or 1]
        space = LevelSpace(self.layout, self.smoothed, symmetric=self.symmetric)
        return Relaxed(self.layout, self.parametrisation, space, leaders, None, SLACKS[0])

    def _steady(self) -> list[Channel]:
        return [channel for channel in self.smoothed.channels if channel.series is None]

    def loose_half(self) -> Stand:
        """Through the loose stages, and for series as far as the first whole trajectories."""
        return _loosened(self._problem(), self.smoothed, self.prior, self.instrument)

    def tight_half(self, stand: Stand, checkpoints: Checkpoints = UNKEPT) -> Arrival:
        """From where the loose half ended."""
        problem = self._problem()
        if stand.likelihood.timed:
            stored = checkpoints.stage("noise", lambda _: _under_own_noise(problem, stand).stored())
            stand = Stand.restored(stored, self.layout, self.smoothed.channels, self.prior)
            problem = replace(problem, series=ShootingLoss(stand.likelihood, self.parametrisation))
        tight = _tight_problems(problem, self._steady(), stand.point, adapts=self.adapts)
        return Arrival(_tightened(tight, stand, adapts=self.adapts), tight[-1])


def _tight_problems(problem: Relaxed, steady: Sequence[Channel], point: Point, *, adapts: bool) -> list[Relaxed]:
    """The leading channels halfway to the last slack, then at it, and then all `steady` channels."""
    last = _last_slack(problem, point)
    halfway = math.sqrt(last * SLACKS[-1])
    problems = []
    for channels, slack in ((problem.channels, halfway), (problem.channels, last), (steady, last)):
        holds = slack > last or not adapts
        problems.append(replace(problem, channels=channels, slack=slack, holds_instrument=bool(channels) and holds))
    return problems


def _loosened(problem: Relaxed, smoothed: Smoothed, prior: Prior, instrument: Tensor | None) -> Stand:
    c, white = smoothed.level.new_zeros(len(problem.parametrisation)), smoothed.level.new_zeros(prior.factor.shape[1])
    if instrument is not None and (count := len(instrument)):  # They come last, and their priors are independent.
        c[-count:], white[-count:] = instrument, instrument / prior.factor[-count:, -count:].diagonal()
    smoothed = less_background(problem.layout, smoothed, problem.parametrisation.values(c[None])[0])
    likelihood = Likelihood.near(problem.layout, smoothed.channels, smoothed.level)
    point = Point(c, white, likelihood.anchor)
    if not likelihood.timed:
        point = under(prior, problem, point)
        for slack in SLACKS:
            point = gauss_newton(replace(problem, slack=slack), point, prior, settings.LOOSE_STEPS)
        return Stand(point, prior, likelihood, early_misfit=0.0)
    problem, point, likelihood = tighten_series(problem, point, prior, likelihood, smoothed)
    unweighted = ShootingLoss(likelihood.weighted(1.0), problem.parametrisation)
    return Stand(point, prior, likelihood, early_misfit=float(unweighted.value(point)))


def _under_own_noise(problem: Relaxed, stand: Stand) -> Stand:
    series = ShootingLoss(stand.likelihood, problem.parametrisation)
    problem = replace(problem, slack=SLACKS[-1], series=series, holds_instrument=bool(problem.channels))
    point, likelihood = under_own_noise(problem, stand.point, stand.prior, stand.likelihood)
    return replace(stand, point=point, likelihood=likelihood)


def _tightened(problems: Sequence[Relaxed], stand: Stand, *, adapts: bool) -> Stand:
    """Through each of the tight problems in turn."""
    point, prior = stand.point, stand.prior
    for problem in problems:
        if len(problem.channels) > len(problems[0].channels):
            point = _joined(problem, point, prior)
        if adapts:
            point, prior = _adapted(problem, point, prior)
        point = gauss_newton(problem, point, prior, settings.TIGHT_STEPS)
    values = problems[-1].parametrisation.values(point.c[None])
    likelihood = with_fitted_series(replace(stand.likelihood, anchor=point.level).calibrated(values), values)
    return Stand(point, prior, likelihood, stand.early_misfit)


def _last_slack(problem: Relaxed, point: Point) -> float:
    precisions = [_precision(channel, point) * problem.space.unit for channel in problem.channels]
    return min([settings.LAST_SLACK, *(settings.LAST_SLACK_OVER_NOISE / precision for precision in precisions)])


def _precision(channel: Channel, point: Point) -> float:
    """The highest precision with which the data give the level at one node."""
    level = point.level[channel.states]
    jacobian = channel.linearized(level, level.new_ones(level.shape[-1], 1)).jacobian
    points_per_node = channel.y.numel() / level.numel()
    return float(jacobian.abs().max()) * math.sqrt(max(1, points_per_node))


def _joined(problem: Relaxed, point: Point, prior: Prior) -> Point:
    """The other channels' levels are still the smoothed data, and catch up in a few short stages."""
    for slack in (SLACKS[1], SLACKS[-1], problem.slack):
        point = gauss_newton(replace(problem, slack=slack), point, prior, settings.JOINING_STEPS)
    return point


def _adapted(problem: Relaxed, point: Point, prior: Prior) -> tuple[Point, Prior]:
    """Under the prior of highest evidence. A new one settles at a looser slack, where its first steps can be long."""
    information = problem.linearized(point).information
    try:
        chosen = weigh_priors(information, prior).prior
        gain = evidence_under(information, chosen) - evidence_under(information, prior)
    except LinAlgError:  # That prior was wide enough to magnify the rounding of the information.
        return point, prior
    if chosen.choices == prior.choices or (problem.series is not None and abs(gain) < settings.WORTH_EVOLVING):
        return point, prior
    loose = replace(problem, slack=SLACKS[-1])
    return gauss_newton(loose, under(chosen, problem, point), chosen, settings.SETTLING_STEPS), chosen
