"""Tables with a row for each individual in each frame, as trackers write them.

A *view* is one movie, or one snapshot that stands alone. Only individuals in one frame of one view are neighbours. Each
view becomes one `Profile`.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts import identities
from upde.data.layouts.accounting import (
    ask_about_groups,
    is_determined,
    is_measure,
    looks_like_coordinate,
    makes_groups,
    names_rows,
)
from upde.data.layouts.columns import TableProfiles
from upde.data.layouts.coordinates import find_axes, pairs, plain_pair, twin, varies
from upde.data.layouts.exports import SPOT_COLUMNS, without_repeats
from upde.data.layouts.names import (
    AXES,
    IDENTITIES,
    TIME,
    Choices,
    declined,
    first_named,
    is_label,
    listed,
    named_column,
    named_columns,
    without,
)
from upde.data.layouts.rows import combined, cut, on_lattice
from upde.data.layouts.snapshots import Timing, read_timing
from upde.data.observations import INDIVIDUALS, UNTRACKED, Profile
from upde.data.table import Table
from upde.data.types import MAX_TYPES, UNCLASSIFIED, with_settled_types
from upde.data.units import is_calibrated, is_duration, unit_in
from upde.errors import InputError, Question

_TIMES = (TIME, "frame", r"slice( n°)?")
_VIEWS = re.compile(
    r"(metadata_)?(snapshot|movie|video|image|file|field|pattern|replicate|rep|experiment|well)([ _]?(id|number))?"
)
"""Names that can only mean separate views. A `group`, in contrast, may be one species among others in the same view."""


@dataclass(frozen=True)
class Roles:
    """The columns that are used: the `axes`, the `timing`, any `identity`, and the `keys` that tell views apart."""

    axes: list[Column]
    timing: Timing
    identity: Column | None
    keys: list[Column]
    condition: Column | None
    type: Column | None

    def unused(self, table: Table) -> list[Column]:
        """All its other columns."""
        return without(table.columns, *self.axes, self.timing.column, self.identity, self.type, *self.keys)


def holds_individuals(table: Table, choices: Choices) -> bool:
    """As the user says, or else as the columns do. Unless data.column names an x and its y, it names profiles."""
    if choices.kind is not None:
        return choices.kind in INDIVIDUALS
    if choices.column is not None and not pairs(named_columns(table, choices.column, "column")):
        return False
    if choices.track is not None or choices.type is not None or table.kind == "tracks":
        return True
    x, y = plain_pair(table.columns) or (first_named(table.columns, pattern) for pattern in AXES)
    if x is None:
        return False
    if y is not None and first_named(table.columns, SPOT_COLUMNS):
        return True
    time = first_named(table.columns, *_TIMES)
    if time is None:
        return False
    return _are_tracks_on_a_line(table, choices, x, time) if y is None else _are_tracks_on_a_plane(table, x, y, time)


def _are_tracks_on_a_line(table: Table, choices: Choices, x: Column, time: Column) -> bool:
    """An `id` may name a profile here, and any further column of numbers would be its values."""
    identity = first_named(table.columns, *IDENTITIES)
    if identity is None or identity.key == "id":
        return False
    keys = [*named_columns(table, choices.group, "group"), named_column(table, choices.condition, "condition")]
    return all(map(is_label, without(table.columns, x, time, identity, *keys)))


def _are_tracks_on_a_plane(table: Table, x: Column, y: Column, time: Column) -> bool:
    """Images and profiles y(x) repeat their x, and have many rows for one id and time."""
    if on_lattice(x.values, y.values):
        return False
    identity = first_named(table.columns, *IDENTITIES)
    if identity is None:
        return _unnamed_identity(without(table.columns, x, y, time), x, time.values) is not None
    half_of_rows = len(table.rows) / 2
    occurrences = len(np.unique(combined([identity.levels[1], time.levels[1]])))
    return len(np.unique(x.values)) > half_of_rows or occurrences > half_of_rows


def _unnamed_identity(columns: list[Column], x: Column, times: np.ndarray) -> Column | None:
    return next((column for column in columns if identities.behaves_as_identity(column, x, times)), None)


def read_individuals(table: Table, choices: Choices) -> TableProfiles:
    """Each movie, and each snapshot that stands alone, is one profile."""
    table = without_repeats(table)
    roles = _roles(table, choices)
    kind = "positions" if roles.identity is None else "tracks"
    points = np.column_stack([table.numbers(axis) for axis in roles.axes])
    placed = np.isfinite(points).all(1)
    times = roles.timing.of_rows(table)
    if roles.timing.column is not None:
        _require_filled(table, roles.timing.column, placed & np.isnan(times))
    tracks = None if roles.identity is None else identities.track_numbers(roles.identity)
    views = _rows_of_views(table, roles.keys, np.flatnonzero(placed))
    types = None if roles.type is None else np.array(roles.type.levels[0])[roles.type.levels[1]]
    if tracks is not None and roles.type is not None:
        frames = combined([times, *(key.levels[1] for key in roles.keys)])
        if not identities.is_once_a_frame(tracks[placed], frames[placed]):  # Each type may number its tracks anew.
            tracks = np.where(tracks == UNTRACKED, UNTRACKED, combined([tracks, roles.type.levels[1]]))
    for rows in views:
        if tracks is None:
            times[rows] = identities.merge_times(times[rows])
        else:
            times[rows] = identities.frame_times(times[rows], tracks[rows], table.source)
    _account_for_columns(table, choices, roles, times, tracks)

    profiles = []
    for rows in views:
        rows = rows[np.lexsort([*points[rows].T, times[rows]])]  # The order of the file's rows must not change a fit.
        profile = Profile(
            name=", ".join(key.label(rows[0]) for key in roles.keys) or kind,
            x=points[rows] if len(roles.axes) > 1 else points[rows, 0],
            condition=None if roles.condition is None else roles.condition.label(rows[0]),
            rows=np.asarray(table.rows)[rows],
            times=times[rows],
            types=None if types is None else types[rows],
        )
        profiles.append(profile if tracks is None else _with_tracks(table, roles, profile, rows, tracks[rows]))
    notes = _notes(table, roles, int((~placed).sum()))
    if roles.type is not None:
        profiles, of_types = _settled_types(table, roles.type, profiles)
        notes += of_types
    return TableProfiles(profiles, kind, roles.axes, notes, roles.timing.name, roles.timing.clock_unit)


def _settled_types(table: Table, column: Column, views: list[Profile]) -> tuple[list[Profile], list[str]]:
    """The views with one type for each individual, and notes on what that has changed."""
    settled = [with_settled_types(view) for view in views]
    before, after = (
        np.concatenate([view.types for view in group if view.types is not None]) for group in (views, settled)
    )
    if (count := len(np.unique(after))) > MAX_TYPES:
        raise InputError(
            f"{table.source} has {count:,} types in {column.title!r}, with any blank, and the limit is {MAX_TYPES}. "
            "Merge some, or keep some with data.where."
        )
    blank = int(((before == "") & (after == UNCLASSIFIED)).sum())
    outvoted = int((before != after).sum()) - blank
    notes = [f"Rows whose type is blank, or not that of most of their track, take the latter: {outvoted:,}."] * bool(
        outvoted
    )
    return settled, notes + [f"Rows without a type count as the type {UNCLASSIFIED!r}: {blank:,}."] * bool(blank)


def _roles(table: Table, choices: Choices) -> Roles:
    identity = named_column(table, choices.track, "track")
    if choices.track is None:
        identity = first_named(table.columns, *IDENTITIES)
    timing = _timing(table, choices, tracked=identity is not None)
    tracked = choices.kind == "tracks" or (choices.kind is None and bool(identity and timing.column))
    condition = named_column(table, choices.condition, "condition")
    if choices.condition is None and choices.group != "condition":
        condition = first_named(table.columns, "condition")
    groups = named_columns(table, choices.group, "group")
    types = named_column(table, choices.type, "type")
    free = without(table.columns, timing.column, identity, condition, types, *groups)
    axes = [_with_unit(table, axis) for axis in find_axes(table, choices, free, tracked=tracked)]
    free = without(free, *axes)
    if identity is None and choices.track is None and choices.kind != "positions":
        _require_no_identity(table, free, axes[0], timing)
    if tracked and (identity is None or timing.column is None):
        what, key = ("each individual's identity", "track") if identity is None else ("different times", "time")
        raise InputError(
            f"Tracks need a column with {what}, and {table.source} has {table.titles}. "
            f"Name it with data.{key}, or set data.kind=positions."
        )
    if choices.group is None:
        groups = [column for column in free if _names_views(column, timing.column if tracked else None)]
    keys = list({column.position: column for column in (*groups, condition) if column is not None}.values())
    return Roles(axes, timing, identity if tracked else None, keys, condition, types)


def _timing(table: Table, choices: Choices, *, tracked: bool) -> Timing:
    """With data.interval, frame numbers come before times. CellProfiler's tracks go through its numbered images."""
    column = named_column(table, choices.time, "time")
    if choices.time is None:
        patterns: list[str | re.Pattern] = [
            *["frame"] * (choices.interval is not None),
            *_TIMES,
            *["imagenumber"] * tracked,
        ]
        offered = filter(None, (first_named(table.columns, pattern) for pattern in patterns))
        column = next((column for column in offered if len(column.levels[0]) > 1), None)
        if column is not None and choices.interval is None and not is_calibrated(column.title_with_unit):
            column = _duration_of(table, column) or column
    return Timing() if column is None else read_timing(table, column, choices.time_format)


def _duration_of(table: Table, frames: Column) -> Column | None:
    """A column with a unit of time, under any name, that the frame and the view determine."""
    durations = [column for column in table.columns if is_duration(column.title_with_unit) and varies(column)]
    views = [column.levels[1] for column in table.columns if _VIEWS.fullmatch(column.key)] if durations else []
    of_frames = (column for column in durations if is_determined(column, combined([frames.levels[1], *views])))
    return next((column for column in of_frames if not (views and is_determined(column, combined(views)))), None)


def _with_unit(table: Table, axis: Column) -> Column:
    """Imaris gives the unit of its positions in a column."""
    stated = first_named(table.columns, "unit")
    if stated is None or len(stated.levels[0]) > 1 or axis.unit:
        return axis.with_typed_lengths()
    return replace(axis, unit=unit_in(f" {stated.label(0)}"))


def _require_no_identity(table: Table, free: list[Column], x: Column, timing: Timing) -> None:
    """Ask about a column that follows the individuals from frame to frame, whatever it is called."""
    if timing.column is None:
        return
    if found := _unnamed_identity(free, x, timing.of_rows(table)):
        raise Question(
            f"{table.source}: does {found.title!r} name each individual's track? Set data.track to it, or to none.",
            {"track": found.title},
            likely=True,
        )


def _names_views(column: Column, time: Column | None) -> bool:
    """Whether its title says that it tells views apart. For tracks, each must span several values of `time`."""
    if not _VIEWS.fullmatch(column.key) or len(column.levels[0]) == 1:
        return False
    return time is None or not is_determined(time, column.levels[1])


def _account_for_columns(
    table: Table, choices: Choices, roles: Roles, times: np.ndarray, tracks: np.ndarray | None
) -> None:
    """Individuals of different views would pass for neighbours, and so would those that lie above each other."""
    unused = roles.unused(table)
    height = twin(roles.axes[0], "z", unused)
    unknown = [column for column in unused if column is not height and not (is_measure(column) or names_rows(column))]
    frames = combined([times, *(key.levels[1] for key in roles.keys)])
    unknown = [column for column in unknown if not is_determined(column, frames)]
    grouping = [column for column in unknown if makes_groups(column, frames)]
    if grouping and not declined(choices.group):
        raise _ask_about_views(table, roles, grouping, frames, tracks)
    unknown = without(unknown, *grouping)
    if choices.column is not None or choices.dims == 1:
        return
    if unknown and tracks is not None:  # The numbers of tracks may begin anew in each movie.
        tracks = np.where(tracks == UNTRACKED, UNTRACKED, combined([tracks, *(key.levels[1] for key in roles.keys)]))
    further = [column for column in unknown if looks_like_coordinate(column, roles.axes, tracks, frames)]
    if further := [*([height] if height is not None and varies(height) else []), *further]:
        raise Question(
            f"{table.source}: is {listed(further)} a further coordinate? Individuals that lie apart along it would "
            "seem to be neighbours. Name it in data.ignore to leave it out. Or set data.kind, and name all coordinates "
            "in data.column.",
            {"ignore": [column.title for column in further]},
        )


def _ask_about_views(
    table: Table, roles: Roles, columns: list[Column], frames: np.ndarray, tracks: np.ndarray | None
) -> Question:
    """If the identities begin anew in each of a column's groups, those are separate movies."""
    question = ask_about_groups(table, columns, "movies or snapshots, in data.type if they are types of individuals")
    if tracks is None or identities.is_once_a_frame(tracks, frames):
        return question
    for column in columns:
        if identities.is_once_a_frame(tracks, combined([frames, column.levels[1]])):
            keys = [key.title for key in without(roles.keys, roles.condition)]
            text = ask_about_groups(table, [column], "movies").text
            return Question(text, {"group": [*keys, column.title] if keys else column.title}, likely=True)
    return question


def _with_tracks(table: Table, roles: Roles, movie: Profile, rows: np.ndarray, tracks: np.ndarray) -> Profile:
    assert roles.identity is not None
    is_trackmate = any("position_x" in (axis.key, *axis.aliases) for axis in roles.axes)
    if is_trackmate and not identities.is_once_a_frame(tracks, movie.frame_times):
        tracks = identities.with_branches_apart(tracks, movie.frame_times, movie.points)
    identities.require_once_a_frame(table, roles.identity, rows, tracks, movie.frame_times)
    return replace(movie, tracks=tracks)


def _require_filled(table: Table, column: Column, empty: np.ndarray) -> None:
    if empty.any():
        raise InputError(f"{table.place(int(empty.argmax()), column)} is empty, but the row has a position.")


def _rows_of_views(table: Table, keys: list[Column], rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each, in order of first appearance."""
    if not len(rows):
        raise InputError(f"{table.source} has no row with a position.")
    for key in keys:
        names, codes = key.levels
        _require_filled(table, key, np.isin(np.arange(len(codes)), rows) & (np.array(names) == "")[codes])
    found = cut(rows, combined([key.levels[1][rows] for key in keys])) if keys else [rows]
    return sorted(found, key=lambda entry: entry[0])


def _notes(table: Table, roles: Roles, missing: int) -> list[str]:
    notes = [f"Each row is an individual at {' and '.join(repr(axis.title) for axis in roles.axes)}."]
    if roles.timing.column is not None:
        notes.append(f"{roles.timing.column.title!r} is the time of each frame.")
    if roles.identity is not None:
        notes.append(f"{roles.identity.title!r} is the identity.")
    if roles.type is not None:
        notes.append(f"{roles.type.title!r} is the type.")
    if roles.keys:
        notes.append(f"Separate views are told apart by {' and '.join(repr(key.title) for key in roles.keys)}.")
    if unused := roles.unused(table):
        notes.append(f"Not used: {listed(sorted(unused, key=lambda column: column.numeric))}.")
    if missing:
        notes.append(f"Rows without a position are left out: {missing:,}.")
    return notes
