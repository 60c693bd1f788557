"""A channel is one thing that was measured: padded arrays of data, with their observation operator and noise model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations, Profile
from upde.data.binning import log_jacobian_of_binning, with_values
from upde.data.series import Series, find_series
from upde.measurement.clipping import Limits, find_limits
from upde.measurement.imaging import compose_operator
from upde.measurement.links import Link, LogLink
from upde.measurement.noise import noise_model_of
from upde.measurement.noise.base import NoiseModel, Readings, Residuals
from upde.measurement.operators import Operator, Sampling, points_per_bin
from upde.measurement.rounding import plateau_weights, rounding_steps
from upde.models import Model
from upde.parameters.instrument import Instrument

MAX_POINTS = 4096
"""Denser profiles are averaged down to this many points, four for each node of the finest grid."""

CHANNEL_POINTS, CHANNEL_STATES = 16_384, 32
"""A channel holds at most so many points, and steady states, so its Jacobians take some tens of megabytes."""


class StateJacobians(NamedTuple):
    """Each profile's loss, and the working residuals r and Jacobian J: the gradient is Jᵀr, the curvature JᵀJ."""

    loss: Tensor
    residual: Tensor
    jacobian: Tensor


@dataclass(frozen=True)
class Channel:
    """The data `y` at the positions `x`, padded to (profiles, n), of some `states`: a profile for each of `species`.

    The states are steady, or the snapshots of several series that were each taken at these `times`. They hold the
    fields of `all_species`, of which the channel may see only some.

    `given_precision` is what was known of the noise beforehand: 1/σ², or 1, and 0 in the padding. Where raw samples
    were counted in bins, `log_jacobian` turns the counts' log probability into the samples' log density.

    Levels come as (..., states, size), with all species of a state side by side, or else as (..., profiles, nodes).
    """

    profiles: slice
    states: slice
    times: tuple[float, ...]
    species: tuple[str, ...]
    all_species: tuple[str, ...]
    x: Tensor
    y: Tensor
    given_precision: Tensor
    sampling: Sampling
    noise: NoiseModel
    log_jacobian: float = 0.0
    instrument: Instrument = field(default_factory=dict)

    @property
    def operator(self) -> Operator:
        """From levels to the expected data."""
        return compose_operator(self.sampling, self.instrument)

    def with_instrument(self, instrument: Instrument) -> "Channel":
        """The same data, as seen through an instrument whose background is given for each of `all_species`."""
        if "background" in instrument and self.species != self.all_species:
            instrument = {**instrument, "background": instrument["background"][..., self._seen]}
        return replace(self, instrument=instrument)

    @property
    def _seen(self) -> list[int]:
        return [self.all_species.index(name) for name in self.species]

    def _select_species(self, fields: Tensor, axis: int) -> Tensor:
        """Of whole states along this axis, the nodes of the species that the channel sees."""
        if self.species == self.all_species or fields.shape[axis] == self.sampling.grid.size:
            return fields
        by_species = fields.chunk(len(self.all_species), dim=axis)
        return torch.cat([by_species[index] for index in self._seen], dim=axis)

    @property
    def present(self) -> Tensor:
        """Which entries are not padding."""
        return self.given_precision > 0

    def with_precision(self, precision: Tensor) -> "Channel":
        """The same data at another noise level."""
        return replace(self, noise=self.noise.with_precision(precision))

    def _by_profile(self, level: Tensor) -> Tensor:
        return self._select_species(level, -1).reshape(*level.shape[:-2], len(self.y), -1)

    def _seen_changes(self, changes: Instrument) -> Iterator[tuple[str, Tensor]]:
        for setting, change in changes.items():
            yield setting, change[..., self._seen, :] if setting == "background" else change

    def mean(self, level: Tensor) -> Tensor:
        """The expected data, (..., profiles, n)."""
        return self.operator.mean(self._by_profile(level))

    def loss(self, level: Tensor) -> Tensor:
        """Each profile's −log likelihood, without the noise model's normaliser."""
        return self.noise.score(self.y, self.mean(level)).loss.sum(-1)

    def linearize(self, level: Tensor, directions: Tensor, changes: Instrument | None = None) -> StateJacobians:
        """Along k changes of the level: (..., rows, size, k) for a level of so many rows, or (size, k) for all alike.

        The residuals are (..., rows, m), and the Jacobian is (..., rows, m, k). Its last columns are those of any
        `changes` (..., size, j) of the instrument.
        """
        by_profile = self._by_profile(level)
        mean, derivative = self.operator.linearize(by_profile)
        score = self.noise.score(self.y, mean)
        nodes = by_profile.shape[-1]
        directions = self._select_species(directions, -2)
        if directions.ndim == 2:  # With one species, all profiles share one interpolation of the directions.
            directions = directions.expand(1 if len(directions) == nodes else level.shape[-2], -1, -1)
        jacobian = derivative(directions.reshape(*directions.shape[:-3], -1, nodes, directions.shape[-1]), score.weight)
        if changes:
            by_instrument = [self.operator.sensitivity(by_profile, *change) for change in self._seen_changes(changes)]
            jacobian = torch.cat([jacobian, *(columns * score.weight[..., None] for columns in by_instrument)], dim=-1)
        jacobian = self.noise.decorrelate(jacobian)
        rows = (*level.shape[:-1], -1)
        count = jacobian.shape[-1]
        return StateJacobians(score.loss.sum(-1), score.residual.reshape(rows), jacobian.reshape(*rows, count))


def refit_noise(channels: Sequence[Channel], means: Sequence[Tensor], used: Tensor, *, known: bool) -> list[Channel]:
    """The channels with the noise that their residuals from these means show, unless its level is `known`.

    Each species has a level of its own. The fit has `used` so many degrees of freedom of each profile. That is infinite
    for a first snapshot.
    """
    fits = [
        Residuals(channel.noise, channel.y, channel.given_precision, mean, used[channel.profiles])
        for channel, mean in zip(channels, means, strict=True)
    ]
    count = len(channels[0].species)
    noises = [channel.noise for channel in channels]
    for species in range(count):
        rows = [torch.arange(len(fit.y), device=used.device) % count == species for fit in fits]
        alone = [
            fit._replace(used=fit.used.masked_fill(~mine, torch.inf)) for fit, mine in zip(fits, rows, strict=True)
        ]
        triples = zip(channels[0].noise.refit(alone, known=known), noises, rows, strict=True)
        noises = [new.with_precision(new.precision.where(mine[:, None], old.precision)) for new, old, mine in triples]
    return [replace(channel, noise=noise) for channel, noise in zip(channels, noises, strict=True)]


def make_channels(data: Observations, model: Model, link: Link) -> list[Channel]:
    """The data in their order. Raw samples become counts in bins at least as fine as the grid."""
    grid, species, order = model.grid, model.components, model.stencil_nodes
    widths, profiles = with_values(data, [count * (2 if grid.dims == 1 else 1) for count in grid.shape])
    measured = data.kind == "density"
    steps = rounding_steps([profile.values for profile in profiles]) if measured else np.zeros(len(profiles))
    limits = find_limits(data)
    tables = [
        _table(profile, step, limits, may_average=measured) for profile, step in zip(profiles, steps, strict=True)
    ]
    steps = steps * [len(profile.x) == table.shape[1] for profile, table in zip(profiles, tables, strict=True)]
    costs = [max(table.shape[1] * math.prod(points_per_bin(grid, widths, order)), grid.size) for table in tables]
    channels = []
    for states, times in _spans(data, np.reshape(costs, (-1, species)).max(1) * species, species):
        span = slice(states.start * species, states.stop * species)
        y, precision, censored, saturated, *coordinates = grid.tensor(_padded(tables[span]))
        x = torch.stack(coordinates, dim=-1)
        x = torch.where(precision[..., None] > 0, x, x[:, :1])
        sampling = Sampling.at(grid, link, x, widths, order)
        may_vanish = not isinstance(link, LogLink)
        readings = Readings(y, precision, censored > 0, saturated > 0, grid.tensor(steps[span]), may_vanish)
        noise = noise_model_of(data).of_readings(readings)
        names = model.species_names
        log_jacobian = log_jacobian_of_binning(data, profiles[span])
        channels.append(Channel(span, states, times, names, names, x, y, precision, sampling, noise, log_jacobian))
    return channels


def _spans(data: Observations, costs: np.ndarray, species: int) -> Iterator[tuple[slice, tuple[float, ...]]]:
    """Each channel's states, and the times of its series if it has any. `costs` are the states' numbers of points."""
    series = find_series(data, species)
    index_by_first_state = {one.states.start: index for index, one in enumerate(series)}
    first = 0
    while first < len(costs):
        if first in index_by_first_state:
            last_series = series[_together(series, index_by_first_state[first], costs)[-1]]
            stop, times = last_series.states.stop, last_series.times
        else:
            limit = min([first + CHANNEL_STATES, *(start for start in index_by_first_state if start > first)])
            widest = np.maximum.accumulate(costs[first:limit])
            stop = first + max(1, int((widest * np.arange(1, len(widest) + 1) <= CHANNEL_POINTS).sum()))
            times = ()
        yield slice(first, stop), times
        first = stop


def _together(series: Sequence[Series], first: int, costs: np.ndarray) -> range:
    """The series from the `first` on that follow each other at the same times, as far as one channel holds them."""
    stop = first + 1
    for before, following in pairwise(series[first:]):
        states = costs[series[first].states.start : following.states.stop]
        if (following.times, following.states.start) != (before.times, before.states.stop) or states.max() * len(
            states
        ) > CHANNEL_POINTS:
            break
        stop += 1
    return range(first, stop)


def _padded(tables: Sequence[np.ndarray]) -> np.ndarray:
    size = max(table.shape[1] for table in tables)
    return np.stack([np.pad(table, ((0, 0), (0, size - table.shape[1]))) for table in tables], axis=1)


def entries(profile: Profile, *, may_average: bool) -> np.ndarray:
    """The entry of a channel's row that each of a profile's points goes into. Neighbours stay neighbours."""
    x = profile.points
    places = np.arange(len(profile.x))
    if x.shape[1] > 1:
        return _morton_order(x).argsort()
    return places * MAX_POINTS // len(x) if may_average and len(x) > MAX_POINTS else places


def _table(profile: Profile, step: float, limits: Limits, *, may_average: bool) -> np.ndarray:
    """One profile's rows: values, known precision, whether they were clipped below and above, and each coordinate."""
    x = profile.points
    y = profile.values
    entry = entries(profile, may_average=may_average)
    precision = np.ones_like(y) if profile.sigma is None else profile.sigma**-2.0
    if entry.max() + 1 < len(x):
        total = np.bincount(entry, precision)
        y, x = (np.bincount(entry, precision * array) / total for array in (y, x[:, 0]))
        return np.stack([y, total, np.zeros_like(total), y >= limits.ceiling, x])
    y, precision, x = (array[entry.argsort()] for array in (y, precision, x))
    censored = (limits.at_zero and not profile.is_zero) & (y == 0)
    saturated = y >= limits.ceiling
    if step:
        precision = precision * plateau_weights(y)
    y = y + censored * step / 2 - saturated * step / 2  # A rounded value stands for any within half a step.
    return np.stack([y, precision, censored, saturated, *x.T])


def _morton_order(x: np.ndarray, bits: int = 10) -> np.ndarray:
    """Points of a plane along Morton's curve, which interleaves the bits of their two ranks."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in x.T]
    cells = [rank * 2**bits // (rank.max() + 1) for rank in ranks]
    code = sum(((cell >> bit) & 1) << (2 * bit + axis) for axis, cell in enumerate(cells) for bit in range(bits))
    return np.argsort(code, kind="stable")
