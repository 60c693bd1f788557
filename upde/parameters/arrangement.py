"""Check that data suit a model, and arrange their profiles into its states and time series."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from upde.data import Observations, Profile
from upde.errors import InputError
from upde.models import Model


@dataclass(frozen=True)
class Series:
    """The `states` that are the snapshots of one experiment, at rising `times`."""

    states: slice
    times: tuple[float, ...]


def arranged(model: Model, data: Observations) -> Observations:
    """The data, with each state's profiles in a row and in the order of the model's species."""
    grid = model.grid
    if (grid.dims, grid.boundary) != (data.dims, data.grid_boundary):
        raise InputError(
            f"The model's grid is {grid.dims}-dimensional with the boundary {grid.boundary}, but the data were read as "
            f"{data.dims}-dimensional with the boundary {data.boundary}. Pass `boundary` or `dims` to upde.read."
        )
    if not np.allclose(grid.lengths, data.lengths, rtol=1e-6, atol=0):
        raise InputError(
            f"The model's grid is {grid}, but the data have the period {data.period}. Build it with period=data.period."
        )
    if model.unit_mass and data.width is not None:
        raise InputError("data.width has no effect where each profile is scaled to unit mass. Use equation=population.")
    for profile in data.profiles:
        if model.unit_mass and profile.y is not None and not (profile.y.sum() > 0 or np.median(profile.y) > 0):
            raise InputError(f"The profile {profile.name!r} has no positive total, so it is not a density.")
        if unknown := set(profile.known) - set(model.terms):
            raise InputError(f"The data give {unknown.pop()}, which {type(model).__name__} does not have.")
    return _by_species(model, data) if model.species else _by_column(data)


def _by_column(data: Observations) -> Observations:
    """For one species, each column of a table of snapshots is a series of its own."""
    runs = [list(run) for _, run in groupby(data.profiles, key=lambda profile: profile.series)]
    profiles: list[Profile] = []
    for run in runs:
        columns = list(dict.fromkeys(profile.column for profile in run))
        if run[0].series is not None and len(columns) > 1:
            run = [
                replace(p, series=f"{p.series} {column}".strip())
                for column in columns
                for p in run
                if p.column == column
            ]
        profiles += run
    if all(new is old for new, old in zip(profiles, data.profiles, strict=True)):
        return data
    count = len({profile.series for profile in profiles} - {None})
    note = f"The model has one species, so each column of values is a time series of its own: {count} in all."
    return replace(data, profiles=tuple(profiles), notes=(*data.notes, note))


def _by_species(model: Model, data: Observations) -> Observations:
    count, names = len(model.species), [name.casefold() for name in model.species]
    by_name = [[p for p in data.profiles if p.column.casefold() == name] for name in names]
    if all(len(own) * count == len(data) for own in by_name):
        states, how = list(zip(*by_name, strict=True)), "The columns are matched to the species by name"
    else:
        states = [data.profiles[first : first + count] for first in range(0, len(data), count)]
        how = f"Each {count} profiles in a row are one state"
    if len(states[-1]) < count or any(len({(p.time, p.series) for p in state}) > 1 for state in states):
        raise InputError(f"Each state needs one profile for each of {', '.join(model.species)}, in that order.")
    note = f"{how}: {', '.join(model.species)}."
    notes = data.notes if note in data.notes else (*data.notes, note)
    return replace(data, profiles=tuple(p for state in states for p in state), notes=notes)


def find_series(data: Observations, species: int) -> list[Series]:
    """The time series among the states."""
    found, first = [], 0
    for name, members in groupby(data.profiles[::species], key=lambda profile: profile.series):
        run = list(members)
        times = [profile.time for profile in run]
        if name is not None and any((p.known, p.condition) != (run[0].known, run[0].condition) for p in run):
            raise InputError(f"The time series {name!r} changes its kappa or its condition. Split it with data.group.")
        if name is not None:
            found.append(Series(slice(first, first + len(times)), tuple(t for t in times if t is not None)))
        first += len(times)
    return found
