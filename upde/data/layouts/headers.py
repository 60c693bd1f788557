"""A column for each time: read the times in the columns' names."""

import re
from dataclasses import replace

import numpy as np

from upde.data.cells import Column, is_number
from upde.data.layouts.names import Choices, declined
from upde.data.layouts.values import Measured
from upde.data.observations import Profile
from upde.data.table import Table
from upde.data.times import TIME, Times, read_times
from upde.errors import InputError, Question

HEADER = "header"
"""As `data.time`, it says that the columns' names are times, even bare numbers."""

_LAST = re.compile(rf"(?:(?P<label>.*?)[ _,;:(\[]+(?:at )?)??(?P<time>{TIME})[)\]]?", re.IGNORECASE)
_FIRST = re.compile(rf"(?P<time>{TIME})[ _,;:-]+(?P<label>.*)", re.IGNORECASE)


def with_header_times(
    table: Table, measured: list[Measured], choices: Choices, notes: list[str]
) -> tuple[list[Measured], str]:
    """The columns in the order of their series and times, if their names say so, and the name of the time."""
    asked = choices.time == HEADER
    names = [measurement.column.name for measurement in measured]
    if declined(choices.time):
        return measured, "t"
    labels, times = _labels_and_times(table, names, choices.time_format)
    repeated = times is not None and len(set(labels)) < len(labels)
    if times is None or not repeated:
        if asked:
            raise InputError(
                f"data.time=header: the names {', '.join(map(repr, names[:6]))} are not times of a series."
            )
        return measured, "t"
    bare = all(map(is_number, names)) and not times.unit
    counting = set(times.values) <= set(range(len(names) + 1))
    numbered = not times.unit and times.values.min() == 1 and counting and "=" not in names[0]  # t1 may be a trial.
    if not asked and (bare or numbered):
        if not (bare and counting):
            raise Question(
                f"{table.source}: are the columns {', '.join(names[:4])}{', …' * (len(names) > 4)} the times of one "
                "series (data.time=header), or steady profiles (data.time=none)? If their names are positions, name "
                "the first column with data.time or data.group.",
                {"time": "none"},
            )
        return measured, "t"
    unit = f", in {times.unit}" if times.unit else ""
    notes.append(f"The columns' names give the time of each snapshot{unit}. To ignore them, set data.time=none.")
    return _in_order(table, measured, labels, times), f"t ({times.unit})" if times.unit else "t"


def _labels_and_times(table: Table, names: list[str], form: str | None) -> tuple[list[str], Times | None]:
    """Each name is a time, perhaps beside the label of its series."""
    if all(is_number(name) and ":" not in name for name in names):
        numbers = Column.of_cells("", 0, names, "," if any("," in name for name in names) else ".")
        return [""] * len(names), Times(numbers.values)
    for pattern in (_LAST, _FIRST):
        found = [pattern.fullmatch("0 h" if name == "0" else name[:200]) for name in names]
        matches = [match for match in found if match is not None]
        if len(matches) == len(names) and (
            times := read_times([match["time"] for match in matches], table.source, form)
        ):
            return [match["label"] or "" for match in matches], times
    return [], None


def _in_order(table: Table, measured: list[Measured], labels: list[str], times: Times) -> list[Measured]:
    """Labels that share their times may be species, like the columns of a long table. Others are series apart."""
    placed = []
    for label in dict.fromkeys(labels):
        places = np.flatnonzero(np.array(labels) == label)
        course = times.course(places, table.source)
        if len(set(course)) < len(course):
            raise InputError(f"{table.source}: two columns hold the same time. Add the replicate, as in 'rep 2, 6 h'.")
        for place, time in sorted(zip(places.tolist(), course.tolist(), strict=True), key=lambda pair: pair[1]):
            measurement = measured[place]
            heading = measurement.condition if measurement.condition and measurement.condition in label else None
            placed.append(replace(measurement, time=time, label=label, condition=heading))
    courses = {tuple(other.time for other in placed if other.label == label) for label in set(labels)}
    if len(courses) == 1 and not any(other.condition for other in placed):
        return sorted(placed, key=lambda entry: entry.time or 0.0)
    return [replace(entry, series=entry.label) for entry in placed]


def in_series(profile: Profile, measured: Measured, group: str) -> Profile:
    """The profile of a `group` of rows, as the snapshot that its column's name makes it, if any."""
    if measured.time is None:
        return profile
    series = f"{group} {measured.series}".strip()
    return replace(profile, time=measured.time, series=series, column=measured.label or "u")
