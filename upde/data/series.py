"""The time series among some profiles."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from upde.data import Observations, Profile
from upde.errors import InputError


@dataclass(frozen=True)
class Series:
    """The `states` that are the snapshots of one experiment, at rising `times`."""

    states: slice
    times: tuple[float, ...]


def find_series(data: Observations, species: int) -> list[Series]:
    """The time series among the states."""
    found: list[Series] = []
    first = 0
    for name, members in groupby(
        () if data.of_readings else data.profiles[::species], key=lambda profile: profile.series
    ):
        run = list(members)
        times = [profile.time for profile in run]
        if name is not None and any((p.known, p.condition) != (run[0].known, run[0].condition) for p in run):
            raise InputError(f"The time series {name!r} changes its kappa or its condition. Split it with data.group.")
        if name is not None:
            found.append(Series(slice(first, first + len(times)), tuple(t for t in times if t is not None)))
        first += len(times)
    return found


def all_series(data: Observations, species: int) -> list[Series]:
    """Like `find_series`, but a series of readings counts too: as one state, with its first and its last time."""
    if not data.of_readings:
        return find_series(data, species)
    count = data.profiles_per_state(species)
    times = [profile.frame_times for profile in data.profiles]
    joined = (np.concatenate(times[first : first + count]) for first in range(0, len(times), count))
    return [Series(slice(i, i + 1), (float(one.min()), float(one.max()))) for i, one in enumerate(joined)]


def series_by_column(data: Observations) -> Observations:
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
    filled = {profile.series for profile in profiles if not profile.is_zero} - {None}
    for profile in profiles:
        if profile.is_zero and profile.series not in filled:
            raise profile.refusal_of_zeros()
    if all(new is old for new, old in zip(profiles, data.profiles, strict=True)):
        return data
    count = len({profile.series for profile in profiles} - {None})
    note = f"The model has one species, so each column of values is a time series of its own: {count} in all."
    return replace(data, profiles=tuple(profiles), notes=(*data.notes, note))
