"""Tables with a row for each individual in each frame, such as TrackMate's and trackpy's."""

import re
from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.columns import TableProfiles
from upde.data.layouts.exports import SPOT_COLUMNS, without_repeats
from upde.data.layouts.names import (
    AXES,
    GROUP,
    POSITION,
    TIME,
    Choices,
    declined,
    is_label,
    named_column,
    named_columns,
    take,
    without,
)
from upde.data.layouts.rows import combined, cut
from upde.data.layouts.snapshots import times_of_rows
from upde.data.observations import INDIVIDUALS, UNTRACKED, Profile
from upde.data.table import Table
from upde.errors import InputError, Question

_IDENTITIES = (r"track[ _]?id", "particle", "track", "id")
_TIMES = (TIME, r"frame|slice")
_HEIGHT = re.compile(r"(pos(ition)?[ _.])?z")
_RECORDINGS = re.compile(r"(snapshot|movie|video|image|file|field|pattern|replicate|rep|experiment|well)([ _]?id)?")
"""Names that can only mean separate views. A `group`, in contrast, may be one species among others in the same view."""


def holds_individuals(table: Table, choices: Choices) -> bool:
    """As the user says, or else as the columns' names do."""
    if choices.kind is not None or choices.column is not None:
        return choices.kind in INDIVIDUALS
    if choices.track is not None:
        return True
    x, y = (_named(table, pattern) for pattern in AXES)
    identity = _named(table, *_IDENTITIES[:-1])
    tracked = identity and _named(table, *_TIMES)
    if y is None:  # On a line, any further column of numbers would be a profile's values.
        keys = (table.find(str(name)) for name in (choices.group, choices.condition) if name is not None)
        return bool(
            x and tracked and sum(not is_label(other) for other in without(table.columns, x, identity, *keys)) == 1
        )
    return bool(x and _named(table, SPOT_COLUMNS))


def read_individuals(table: Table, choices: Choices) -> TableProfiles:
    """Each movie, and each snapshot that stands alone, is one profile."""
    table = without_repeats(table)
    time, time_name, times = _timing(table, choices)
    identity = named_column(table, choices.track, "track") or _identity(table, choices)
    kind = choices.kind or ("tracks" if identity and time else "positions")
    identity = _required_identity(table, identity, time) if kind == "tracks" else None
    condition = named_column(table, choices.condition, "condition")
    if choices.condition is None and choices.group != "condition":
        condition = _named(table, "condition")
    group = named_column(table, choices.group, "group")
    axes = _axes(table, choices, without(table.columns, time, identity, condition, group))
    unused = without(table.columns, time, identity, condition, group, *axes)
    if choices.group is None:
        group = _unasked_group(table, unused)
    keys = list({column.position: column for column in (group, condition) if column is not None}.values())

    points = np.column_stack([table.numbers(axis) for axis in axes])
    placed = np.isfinite(points).all(1)
    if time is not None:
        _require_filled(table, time, placed & np.isnan(times))
    tracks = None if identity is None else _track_numbers(identity)
    profiles = []
    for rows in _recordings(table, keys, np.flatnonzero(placed)):
        # The order of the file's rows must not change a fit.
        rows = rows[np.lexsort([*points[rows].T, times[rows]])]
        if identity is not None and tracks is not None:
            _require_once_a_frame(table, identity, rows, tracks[rows], times[rows])
        profile = Profile(
            name=", ".join(key.label(rows[0]) for key in keys) or kind,
            x=points[rows] if len(axes) > 1 else points[rows, 0],
            condition=None if condition is None else condition.label(rows[0]),
            rows=np.asarray(table.rows)[rows],
            times=times[rows],
            tracks=None if tracks is None else tracks[rows],
        )
        profiles.append(profile)
    notes = _notes(axes, time, identity, keys, without(unused, *keys), int((~placed).sum()))
    return TableProfiles(profiles, kind, [_with_unit(column) for column in axes], notes, _of_height(unused), time_name)


def _named(table: Table, *patterns: str | re.Pattern) -> Column | None:
    """The column with the first of these names that the table has."""
    return next(filter(None, (take(list(table.columns), pattern) for pattern in patterns)), None)


def _with_unit(column: Column) -> Column:
    """TrackMate has the units in a row of their own."""
    return replace(column, name=f"{column.name} {column.unit}".strip())


def _identity(table: Table, choices: Choices) -> Column | None:
    """Unless tracks were asked for, an `id` may only number the rows."""
    if declined(choices.track):
        return None
    return _named(table, *(_IDENTITIES if choices.kind == "tracks" else _IDENTITIES[:-1]))


def _required_identity(table: Table, identity: Column | None, time: Column | None) -> Column:
    for column, key, what in ((identity, "track", "each individual's identity"), (time, "time", "different times")):
        if column is None:
            raise InputError(
                f"Tracks need a column with {what}, and {table.source} has {table.titles}. "
                f"Name it with data.{key}, or set data.kind=positions."
            )
    assert identity is not None
    return identity


def _timing(table: Table, choices: Choices) -> tuple[Column | None, str, np.ndarray]:
    """The column of times, its name with any unit, and each row's time. Without one, all times are 0."""
    column = named_column(table, choices.time, "time")
    if choices.time is None:
        offered = filter(None, (_named(table, pattern) for pattern in _TIMES))
        column = next((column for column in offered if len(column.levels[0]) > 1), None)
    if column is None:
        return None, "t", np.zeros(len(table.rows))
    return column, *times_of_rows(table, _with_unit(column))


def _axes(table: Table, choices: Choices, free: list[Column]) -> list[Column]:
    """The one or two columns of coordinates. An unasked y that never changes means a line."""
    if axes := named_columns(table, choices.column, "column"):
        if len(axes) > 2:
            raise InputError(f"data.column names the coordinates of individuals: one or two, not {len(axes)}.")
        return axes
    x = named_column(table, choices.x, "x") or take(free, AXES[0]) or take(free, POSITION)
    if x is None and (len(free) == 1 or (len(free) == 2 and not any(column.name for column in free))):
        return free
    if x is None:
        raise InputError(f"{table.source} has {table.titles}. Name the coordinates, as in data.column=[x,y].")
    y = None if choices.dims == 1 else take(without(free, x), AXES[1])
    if y is None and choices.dims == 2:
        raise InputError(f"{table.source} has no column y. Name both coordinates, as in data.column=[x,y].")
    level = y is not None and choices.dims is None and len(np.unique(y.filled)) == 1
    return [x] if y is None or level else [x, y]


def _unasked_group(table: Table, unused: list[Column]) -> Column | None:
    """Individuals of different views would pass for neighbours, so a column that may tell views apart is heeded."""
    named = (column for column in unused if _RECORDINGS.fullmatch(column.key) or GROUP.fullmatch(column.key))
    labels = [column for column in named if column.key not in ("id", "name") and len(column.levels[0]) > 1]
    if len(labels) == 1 and _RECORDINGS.fullmatch(labels[0].key):
        return labels[0]
    if labels:
        finest = max(labels, key=lambda column: len(column.levels[0]))
        raise Question(
            f"{table.source}: does {finest.title!r} name separate movies or snapshots? Set data.group to the column "
            "that does, or to none if all individuals were in one view.",
            {"group": finest.title},
        )
    return None


def _require_filled(table: Table, column: Column, empty: np.ndarray) -> None:
    if empty.any():
        raise InputError(f"{table.place(int(empty.argmax()), column)} is empty, but the row has a position.")


def _track_numbers(identity: Column) -> np.ndarray:
    """A number for each row's track. Trackers leave the cell of a lone spot empty, or write None or −1."""
    names, codes = identity.levels
    lone = np.array([name.casefold() in ("", "none", "na", "nan", "-1") for name in names])
    return np.where(lone[codes], UNTRACKED, codes)


def _recordings(table: Table, keys: list[Column], rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each, in order of first appearance."""
    if not len(rows):
        raise InputError(f"{table.source} has no row with a position.")
    for key in keys:
        names, codes = key.levels
        _require_filled(table, key, np.isin(np.arange(len(codes)), rows) & (np.array(names) == "")[codes])
    found = cut(rows, combined([key.levels[1][rows] for key in keys])) if keys else [rows]
    return sorted(found, key=lambda entry: entry[0])


def _require_once_a_frame(
    table: Table, identity: Column, rows: np.ndarray, tracks: np.ndarray, times: np.ndarray
) -> None:
    order = np.lexsort([rows, times, tracks])
    twice = (np.diff(tracks[order]) == 0) & (np.diff(times[order]) == 0) & (tracks[order[1:]] != UNTRACKED)
    if twice.any():
        first, second = order[twice.argmax() :][:2]
        raise InputError(
            f"{table.place(rows[second], identity)}: the identity {identity.label(rows[second])[:60]!r} comes twice "
            f"in the frame at {times[second]:g}, also in row {table.rows[rows[first]]}. If the table holds several "
            "movies, name their column with data.group. If tracks split or merge, give each branch its own identity."
        )


def _notes(
    axes: list[Column],
    time: Column | None,
    identity: Column | None,
    keys: list[Column],
    unused: list[Column],
    missing: int,
) -> list[str]:
    notes = [f"Each row is an individual at {' and '.join(repr(axis.title) for axis in axes)}."]
    notes += [] if time is None else [f"{time.title!r} is the time of each frame."]
    notes += [] if identity is None else [f"{identity.title!r} is the identity."]
    notes += [f"Separate views are told apart by {' and '.join(repr(key.title) for key in keys)}."] * bool(keys)
    notes += [
        f"Not used: {', '.join(repr(column.title) for column in unused[:10])}{', …' * (len(unused) > 10)}."
    ] * bool(unused)
    return notes + [f"Rows without a position are left out: {missing:,}."] * (missing > 0)


def _of_height(unused: list[Column]) -> list[str]:
    height = take(list(unused), _HEIGHT)
    if height is None or len(np.unique(height.filled)) < 2:
        return []
    return [f"{height.title!r} varies, and was not used. Individuals above each other will seem closer than they are."]
