"""Series of readings, which are fitted by their likelihood under whole trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.data.gridding import as_given
from upde.data.layouts.rows import MIN_POINTS
from upde.data.observations import Profile
from upde.errors import InputError
from upde.experiments.readings import SeriesOfReadings
from upde.inference.datasets.base import Dataset
from upde.inference.datasets.wells import replicate_effects
from upde.inference.diagnosis import require_fit_grid
from upde.measurement.readouts import Readout
from upde.models import Model
from upde.models.calibration import movable_functions, with_first_limits, with_sizes
from upde.parameters.initial import InitialStates, MeasuredStates, learned_initial_states
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Unknown
from upde.terms import Scales

FIRST_NOISE = 0.05
"""The search begins under a noise of this share of each column's size, so that its first steps are short."""
EARLY = 0.1
"""Where the first moment has too few readings to show a state, this share of the earliest ones suggests it."""
TRIAL_STATES = 17
"""The uniform states, and the times, at which the arguments of free functions are first looked at."""


def prepare_readings(model: Model, data: Observations) -> "ReadingsDataset":
    """The model in the data's units."""
    require_fit_grid(model)
    starts, ends = zip(*(_span(model, series) for series in _by_series(model, data)), strict=True)
    if not min(np.subtract(ends, starts)) > 0:
        raise InputError("All readings of a series were taken at its start, so they show no change.")
    sized = with_sizes(model, Scales(max(model.grid.lengths), float(np.mean(np.subtract(ends, starts))), 0.0), data)
    assert sized.scales is not None
    shares = model.grid.tensor(np.linspace(0 if sized.positive else -1, 1, TRIAL_STATES))
    states = sized.field(shares) * sized.scales.density * sized.species_units * torch.ones_like(sized.typical_state())
    times = model.grid.tensor(np.linspace(min(starts), max(ends), TRIAL_STATES))
    sized = with_first_limits(sized, states, times, movable_functions(sized, states_are_seen=False))
    data = replace(data, initial="learn" if data.initial == "auto" else data.initial)
    reason = "the data are readings, or the equation says how they began or what they measure"
    return ReadingsDataset(data=data, layout=Layout(sized, [data]), residual="likelihood", reason=reason)


def _by_series(model: Model, data: Observations) -> list[tuple[Profile, ...]]:
    count = data.profiles_per_state(model.components)
    return [data.profiles[first : first + count] for first in range(0, len(data), count)]


def _span(model: Model, series: Sequence[Profile]) -> tuple[float, float]:
    """When a series begins and ends. If the equation states any first state, it begins at 0."""
    assert model.posing is not None
    times = np.concatenate([profile.frame_times for profile in series])
    return 0.0 if model.posing.specification.initial else float(times.min()), float(times.max())


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingsDataset(Dataset):
    """Series that follow each other and begin at the same time make one experiment."""

    def nuisances(self, state_count: int) -> list[Unknown]:
        return list(replicate_effects(self.layout, None, state_count))

    @cached_property
    def experiments(self) -> Sequence[SeriesOfReadings]:
        found = []
        first = self.first_state
        for start, group in groupby(_by_series(self.model, self.data), key=lambda series: _span(self.model, series)[0]):
            members = list(group)
            found.append(self._experiment(members, slice(first, first + len(members)), start))
            first += len(members)
        return found

    @cached_property
    def _columns_of_measured(self) -> dict[int, int]:
        """For each species whose first state comes from the data, by its place, the place of a column that shows it."""
        posing = self.model.posing
        assert posing is not None
        shown = [posing.measured_by(profile.column) for profile in _by_series(self.model, self.data)[0]]
        columns = {node.name: column for column, node in enumerate(shown) if node.operator == "species"}
        names = self.model.species_names
        return {place: columns[name] for place, name in enumerate(names) if name not in posing.specification.initial}

    def _experiment(self, series: Sequence[Sequence[Profile]], states: slice, start: float) -> SeriesOfReadings:
        model, grid = self.model, self.model.grid
        earliest = [[_earliest(one[column]) for column in self._columns_of_measured.values()] for one in series]
        guess = grid.tensor(np.zeros((len(series), 0)))
        if self._columns_of_measured:
            flat = replace(self.data, profiles=tuple(profile for one in earliest for profile in one))
            guess = as_given(flat, grid).reshape(len(series), -1)
        shape = (len(self._columns_of_measured), *grid.shape) if model.species else grid.shape
        initial: InitialStates = MeasuredStates(guess.unflatten(1, shape) if guess.numel() else guess)
        if self._columns_of_measured and self.data.learns_initial_states:
            assert model.scales is not None
            units = grid.tensor([model.scales.sizes[model.species_names[place]] for place in self._columns_of_measured])
            initial = learned_initial_states(model, units, flat.highest_mode)
        readouts = [Readout.of(profiles, self.data, model) for profiles in zip(*series, strict=True)]
        return SeriesOfReadings(
            layout=self.layout,
            known=self.data.known_noise,
            initial=initial,
            prior_factors=torch.diag_embed(guess.new_ones(len(series), len(initial.numbers))),
            states=states,
            readouts=tuple(map(_with_first_noise, readouts)),
            measured=tuple(self._columns_of_measured),
            guess=guess,
            start_time=start,
        )

    def loss(self, values: Tensor) -> Tensor:
        """Each series begins at its earliest readings. Unless the noise is known, it is the search's first guess."""
        losses = []
        for experiment in self.experiments:
            latent = experiment.start(values.detach())
            losses.append(
                experiment.plan_steps(values.detach(), latent).value(values, latent) - experiment.prior_loss(latent)
            )
        return torch.cat(losses).sum()


def _earliest(profile: Profile) -> Profile:
    """Its first readings as a snapshot, in order of position."""
    times = profile.frame_times
    at_first = times == times.min()
    chosen = np.flatnonzero(at_first if at_first.sum() >= MIN_POINTS else times <= np.quantile(times, EARLY))
    return replace(profile.at(chosen[np.lexsort(profile.points[chosen].T[::-1])]), times=None)


def _with_first_noise(readout: Readout) -> Readout:
    """Counts have the noise that their means imply."""
    if not readout.noise.additive:
        return readout
    size = float(readout.y[readout.present].square().mean().sqrt()) or 1.0
    relative = readout.given_precision / readout.given_precision[readout.present].median()
    return readout.with_precision(relative / (FIRST_NOISE * size) ** 2)
