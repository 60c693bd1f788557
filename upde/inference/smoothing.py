"""Smooth each profile without the model. This gives its total, its symmetry, the noise level and a place to start."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from upde.bayes.evidence import SCALES, evidence_by_scale
from upde.bayes.priors import Shape
from upde.bayes.smoothness import spectrum
from upde.data import Observations
from upde.errors import InputError
from upde.experiments.level_space import FLAT
from upde.grid import Grid
from upde.inference.noise_correlation import NoiseSample
from upde.measurement import outliers
from upde.measurement.channels import Channel, StateJacobians, entries, make_channels, refit_noise
from upde.measurement.correlation import Correlation
from upde.measurement.links import Link, SoftLink, link_of
from upde.measurement.noise.correlated import Correlated
from upde.measurement.noise.gaussian import GaussianNoise
from upde.models import Model
from upde.numerics.gauss_newton import Backtracking, NewtonDescent, NewtonStep, gauss_newton
from upde.parameters.instrument import known_instrument
from upde.terms import Function

MODES = {1: 40, 2: 9}
"""The highest mode of a level, on a line and on a plane. The logarithm of even a sharp peak is smooth."""

SHAPES = (Shape(3, 2), Shape(2, 2), Shape(1, 1), Shape(3, 5), *(Shape(8, knee) for knee in (1.2, 2.5, 5, 10)))
"""The Gaussian processes on offer, from rough to analytic. The first, at `FIRST_SCALE`, serves before any is chosen."""

FIRST_SCALE, MEAN_SCALE = 2.0, 10.0
"""The prior widths of a level's first shape and of its mean, in the link's unit: both are wide."""

ROUNDS = 4
"""Of smoothing and of estimating the noise, each of which needs the other."""

STEPS, LEAST_GAIN = 25, 1e-3
"""Gauss–Newton steps in a round. They end once the next one would gain no more than so many nats."""

CORRELATION_MARGIN = 8.0
"""The nats by which correlated noise must win, for its three numbers and for the other curves under it."""

MOST_REPEATS, SYMMETRY_LEVEL = 8, 1e-3
"""Symmetries up to this order are tried, and each is kept unless a test at this level rejects it."""


@dataclass(frozen=True)
class Smoothed:
    """The data with their noise level, each state's `level` (states, size), and more about each profile.

    `errors` are the relative ones of the `totals`, and `uncertainty` is that of the smoothed profile. `repeats` is how
    often a profile repeats around the domain as far as the noise shows, or FLAT. `freedom` is what the smoothing used,
    and `noise_freedom` what the estimate of the noise rests on. The channels give no weight to each profile's
    `outliers`. The levels lack a known background, but not a blur.
    """

    channels: list[Channel]
    level: Tensor
    totals: np.ndarray
    errors: np.ndarray
    uncertainty: np.ndarray
    repeats: list[int]
    freedom: Tensor
    noise_freedom: float
    outliers: list[tuple[int, ...]]


def smooth(data: Observations, model: Model) -> Smoothed:
    """Fit each profile's level by a Gaussian process that the evidence chooses."""
    grid = model.grid
    state_link = link_of(model)
    may_turn_negative = model.positive and not model.unit_mass and data.kind != "density"
    link = SoftLink(float(data.mean_amounts().mean())) if may_turn_negative else state_link
    background = {name: size for name, size in known_instrument(model, data).items() if name == "background"}
    whole = [channel.with_instrument(background) for channel in make_channels(data, model, link)]
    whole = [replace(channel, noise=channel.noise.guess_level(channel.y)) for channel in whole]
    modes, spectra = _processes(model, max(channel.y.shape[1] for channel in whole) if data.timed else math.inf)
    smoother = _Smoother(data, whole, link, modes, spectra)
    found = smoother.fit()
    if whole[0].noise.may_be_correlated and data.dims == 1:
        found = smoother.under_any_correlation(found)
    channels = found.channels
    level = torch.cat([curves.level for curves in found.curves])
    freedom = found.freedom
    signal = torch.cat([_signal(channel, channel.mean(level[channel.profiles])) for channel in channels])
    repeats = [order for channel in channels for order in _repeats(channel, grid, link, level, freedom)]
    totals = grid.integrate(link.amount(level).unflatten(-1, grid.shape)).cpu().numpy()
    if link is not state_link:
        channels = [replace(channel, sampling=replace(channel.sampling, link=state_link)) for channel in channels]
        level = link.amount(level)
    return Smoothed(
        channels=channels,
        level=level.view(-1, model.components * grid.size),
        totals=totals,
        errors=found.total_errors.cpu().numpy(),
        uncertainty=torch.where(signal > 0, freedom / signal, 0).sqrt().cpu().numpy(),
        repeats=repeats,
        freedom=freedom,
        noise_freedom=found.noise_freedom,
        outliers=_outlying_points(data, whole, channels),
    )


def _outlying_points(data: Observations, whole: list[Channel], kept: list[Channel]) -> list[tuple[int, ...]]:
    left_out = [
        row for channel, rest in zip(whole, kept, strict=True) for row in (channel.present & ~rest.present).cpu()
    ]
    return [
        tuple(np.flatnonzero(row.numpy()[entries(profile, may_average=True)]).tolist()) if row.any() else ()
        for profile, row in zip(data.profiles, left_out, strict=True)
    ]


@dataclass(frozen=True)
class _Smoothing:
    """The channels with their noise and without their outliers, and the curves through them."""

    channels: list[Channel]
    curves: list["_Curves"]
    freedom: Tensor
    total_errors: Tensor
    noise_freedom: float


@dataclass(frozen=True)
class _Smoother:
    """The curves, the noise and the outliers each need the other two, so they are found in turn."""

    data: Observations
    whole: list[Channel]
    link: Link
    modes: Tensor
    spectra: Tensor

    def fit(self, correlation: Correlation | None = None) -> _Smoothing:
        """Under independent noise, or from a first guess of its correlation."""
        limit = outliers.outlier_limit(self.whole)
        channels = [
            outliers.drop_points(channel, channel, outliers.gross_outliers(channel, limit)) for channel in self.whole
        ]
        curves = self._flat_curves(channels)
        for done in range(ROUNDS):
            if done:
                curves = [
                    of_channel.under_best_prior(channel, self.spectra)
                    for of_channel, channel in zip(curves, channels, strict=True)
                ]
            targets = (
                channels if done else [replace(channel, noise=channel.noise.convex_stand_in()) for channel in channels]
            )
            curves, covariances = map(list, zip(*map(_Curves.fit, curves, targets), strict=True))
            freedom = torch.cat(
                [len(self.modes) - covariance.diagonal(dim1=1, dim2=2).sum(-1) for covariance in covariances]
            )
            moments = list(map(_Curves.moments, curves, channels, covariances))
            channels = [
                outliers.drop_points(whole, kept, outliers.find_outliers(whole, kept, *moment, limit))
                for whole, kept, moment in zip(self.whole, channels, moments, strict=True)
            ]
            if correlation is not None:
                channels, correlation = self._refit_correlation(channels, curves, correlation)
            channels = refit_noise(channels, [mean for mean, _ in moments], freedom, known=self.data.known_noise)
        self._flat_curves(channels)  # Some mass must remain without the last outliers too.
        noise_freedom = sum(int(channel.present.sum()) for channel in channels) - float(freedom.sum())
        if correlation is not None:
            noise_freedom = min(noise_freedom, self._scatter(channels, curves).independent_points(correlation))
        errors = torch.cat(list(map(_Curves.total_error, curves, covariances)))
        return _Smoothing(channels, curves, freedom, errors, max(noise_freedom, 1))

    def under_any_correlation(self, independent: _Smoothing) -> _Smoothing:
        """The same smoothing, or that under correlated noise if the evidence plainly prefers it."""
        scatter = self._scatter(independent.channels, independent.curves)
        widths = independent.curves[self._largest_channel].widths
        if not scatter.may_be_correlated(widths):
            return independent
        correlated = self.fit(scatter.first_guess)
        scatter = self._scatter(correlated.channels, correlated.curves)
        correlation = correlated.channels[0].noise.fitted_correlation()
        gain = scatter.evidence(correlation, correlated.curves[self._largest_channel].widths)[0]
        return correlated if gain - scatter.evidence(None, widths)[0] > CORRELATION_MARGIN else independent

    @property
    def _largest_channel(self) -> int:
        """The channel with the most points."""
        return int(np.argmax([int(channel.present.sum()) for channel in self.whole]))

    def _scatter(self, channels: list[Channel], curves: list["_Curves"]) -> NoiseSample:
        telling = curves[self._largest_channel]
        return NoiseSample.of(
            channels[self._largest_channel],
            telling.level,
            telling.modes,
            telling.coefficients,
            known=self.data.known_noise,
        )

    def _refit_correlation(
        self, channels: list[Channel], curves: list["_Curves"], start: Correlation
    ) -> tuple[list[Channel], Correlation]:
        widths = curves[self._largest_channel].widths
        correlation = self._scatter(channels, curves).best(start, widths, self.data.lengths[0])
        noises = [
            Correlated.of(cast(GaussianNoise, channel.noise), correlation, channel.x[..., 0], channel.y)
            for channel in channels
        ]
        return [replace(channel, noise=noise) for channel, noise in zip(channels, noises, strict=True)], correlation

    def _flat_curves(self, channels: list[Channel]) -> list["_Curves"]:
        """Raises `InputError` for a profile that has no mass."""
        curves = [_Curves.flat(channel, self.link, self.modes, self.spectra[0]) for channel in channels]
        for profile, base in zip(
            self.data.profiles, torch.cat([of_channel.base for of_channel in curves]), strict=True
        ):
            if not base.isfinite():
                peak = profile.points[profile.values.argmax()]
                raise InputError(
                    f"In {profile.name!r}, one point holds all the mass: that at {', '.join(f'{x:g}' for x in peak)}. "
                    "Such a profile shows no shape. Measure it at more points, or leave it out."
                    if profile.values.sum() > 0
                    else f"The profile {profile.name!r} has no positive total, so it is not a density."
                )
        return curves


def _processes(model: Model, points: float) -> tuple[Tensor, Tensor]:
    """The modes (k, nodes) of a level, and each shape's spectrum of unit size.

    It may jump where a term does, and has no more detail than so many points show.
    """
    grid = model.grid
    jumps = any(isinstance(term, Function) and term.may_jump(grid) for term in model.terms.values())
    highest = int(min(MODES[grid.dims], grid.highest_mode, points ** (1 / grid.dims) / 2))
    k, modes = grid.modes(highest, "open" if jumps else None)
    if jumps:
        modes[-2, 0] = 0  # The mode that jumps takes its middle value on the seam.
    spectra = torch.stack([spectrum(k, shape) for shape in SHAPES])
    return modes, spectra / spectra[:, 1:].norm(dim=-1, keepdim=True) * 2**0.5


def _signal(channel: Channel, mean: Tensor) -> Tensor:
    """Each profile's sum of squared signal-to-noise ratios."""
    return (channel.noise.score(channel.y, mean).weight * mean).square().sum(-1)


@dataclass(frozen=True)
class _Curves:
    """One channel's levels `base` + `coefficients` @ `modes`, under independent Gaussian priors of the `widths`."""

    base: Tensor
    modes: Tensor
    coefficients: Tensor
    widths: Tensor

    @classmethod
    def flat(cls, channel: Channel, link: Link, modes: Tensor, shape: Tensor) -> "_Curves":
        """Constant levels with each profile's mean."""
        ones = link.level(modes.new_ones(len(channel.y), modes.shape[1]))
        per_amount = channel.sampling.mean(ones)
        amounts = (channel.y - (channel.mean(ones) - per_amount)) / per_amount
        base = link.level((amounts * channel.present).sum(-1, keepdim=True) / channel.present.sum(-1, keepdim=True))
        widths = _with_free_mean(FIRST_SCALE * shape.expand(len(channel.y), -1))
        return cls(base, modes * link.unit(amounts[channel.present]), torch.zeros_like(widths), widths)

    @property
    def level(self) -> Tensor:
        return self.base + self.coefficients @ self.modes

    def _loss(self, channel: Channel, coefficients: Tensor) -> Tensor:
        return channel.loss(self.base + coefficients @ self.modes) + (coefficients / self.widths).square().sum(-1) / 2

    def _precision_factor(self, jacobian: Tensor) -> Tensor:
        """The Cholesky factor of the posterior precision of coefficients / widths."""
        scaled = jacobian * self.widths[:, None]
        precision = scaled.mT @ scaled
        precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)  # Rounding must not make it indefinite.
        return torch.linalg.cholesky_ex(precision).L

    def _newton_step(self, data: StateJacobians) -> NewtonStep:
        white = self.coefficients / self.widths
        gradient = (data.residual[:, None] @ data.jacobian)[:, 0] * self.widths + white
        step = -torch.cholesky_solve(gradient[..., None], self._precision_factor(data.jacobian))[..., 0]
        return NewtonStep(data.loss + white.square().sum(-1) / 2, step * self.widths, -(step * gradient).sum(-1) / 2)

    def fit(self, channel: Channel) -> tuple["_Curves", Tensor]:
        """The most probable levels, and the covariance of coefficients / widths there."""

        def solve(coefficients: Tensor) -> NewtonStep:
            curves = replace(self, coefficients=coefficients)
            return curves._newton_step(channel.linearize(curves.level, self.modes.T))

        search = Backtracking([3.0**-power for power in range(12)])  # From a flat start, a step may be far too long.
        found = gauss_newton(NewtonDescent(solve, self.coefficients), search, max_steps=STEPS, least_gain=LEAST_GAIN)
        curves = replace(self, coefficients=found.x)
        jacobian = channel.linearize(curves.level, self.modes.T).jacobian
        return curves, torch.cholesky_inverse(self._precision_factor(jacobian))

    def under_best_prior(self, channel: Channel, spectra: Tensor) -> "_Curves":
        """With the spectrum and scale of highest evidence, from that prior's linear estimate if it is the better."""
        loss, residual, jacobian = channel.linearize(self.level, self.modes.T)
        target = (jacobian @ self.coefficients[..., None])[..., 0] - residual
        mean = jacobian[..., :1] / jacobian[..., :1].norm(dim=1, keepdim=True)
        varying = jacobian - mean @ (mean.mT @ jacobian)
        matrix = (varying.mT @ varying)[:, None]
        vector = target[:, None] @ varying
        best = evidence_by_scale(matrix * spectra[..., None] * spectra[:, None], vector * spectra).flatten(1).argmax(-1)
        widths = spectra[best // len(SCALES)] * spectra.new_tensor(SCALES)[best % len(SCALES), None]
        zero = replace(self, coefficients=torch.zeros_like(widths), widths=_with_free_mean(widths))
        estimate = zero._newton_step(StateJacobians(loss, -target, jacobian)).step
        better = zero._loss(channel, estimate) < zero._loss(channel, self.coefficients)
        return replace(zero, coefficients=torch.where(better[:, None], estimate, self.coefficients))

    def moments(self, channel: Channel, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The expected data, and their variance."""
        mean, derivative = channel.operator.linearize(self.level)
        jacobian = derivative(self.modes.T[None], torch.ones_like(mean)) * self.widths[:, None]
        return mean, (jacobian @ covariance * jacobian).sum(-1)

    def total_error(self, covariance: Tensor) -> Tensor:
        """The relative error of each profile's total, where the level is a logarithm."""
        gradient = (self.level.softmax(-1) @ self.modes.T * self.widths)[..., None]
        return (gradient.mT @ covariance @ gradient).flatten().sqrt()


def _with_free_mean(widths: Tensor) -> Tensor:
    return torch.cat([torch.full_like(widths[:, :1], MEAN_SCALE), widths[:, 1:].clamp_min(1e-9)], dim=1)


def _repeats(channel: Channel, grid: Grid, link: Link, level: Tensor, freedom: Tensor) -> list[int]:
    """For each profile of the channel, the highest symmetry that costs no more likelihood than noise would."""
    level, freedom = level[channel.profiles], freedom[channel.profiles]
    amount = link.amount(level)
    symmetric = {FLAT: amount.mean(-1, keepdim=True).expand_as(amount)}
    symmetric |= grid.repeating_parts(amount, range(MOST_REPEATS, 1, -1))
    shapes = torch.stack(list(symmetric.values())).maximum(amount.amin(-1, keepdim=True))
    deviance = 2 * (channel.loss(link.level(shapes)) - channel.loss(level))
    allowed = deviance < grid.tensor(chdtri(freedom.cpu().numpy() + 1, SYMMETRY_LEVEL))
    return [
        next((order for order, ok in zip(symmetric, of_profile, strict=True) if ok), 1)
        for of_profile in allowed.T.tolist()
    ]
