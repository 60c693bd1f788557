"""Find the column of times in a long table, and cut the rows into snapshots."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from upde.data import limits
from upde.data.cells import Column
from upde.data.layouts.headers import HEADER
from upde.data.layouts.names import POSITION, TIME, WHEN, Choices, declined, is_label, named_column, take, without
from upde.data.layouts.rows import MIN_POINTS, combined, cut, require_enough
from upde.data.observations import Profile
from upde.data.table import Table
from upde.data.times import Times, read_times
from upde.errors import InputError, Question

STEADY = ("", "inf", "infinity", "∞", "steady", "steady state")
"""What a steady profile has in place of a time."""


@dataclass(frozen=True)
class Timing:
    """The `column` of times, and the `times` of its distinct cells: NaN where steady. Or one that is `ignored`."""

    column: Column | None = None
    times: Times | None = None
    ignored: Column | None = None

    @property
    def name(self) -> str:
        """With the unit that the cells gave."""
        if self.column is None or self.times is None:
            return "t"
        plain = self.column.name or "t"
        return f"t ({self.times.unit})" if self.times.unit and not self.times.day else plain

    def split(
        self, table: Table, groups: list[tuple[str, np.ndarray]]
    ) -> Iterator[tuple[str, float | None, np.ndarray]]:
        """Each group's name and rows, cut by time."""
        if self.column is None or self.times is None:
            yield from ((name, None, rows) for name, rows in groups)
            return
        codes = self.column.levels[1]
        for name, rows in groups:
            is_steady = np.isnan(self.times.values[codes[rows]])
            if len(steady := rows[is_steady]):
                require_enough(table, steady, self.column)
                yield name or "steady", None, steady
            if len(timed := rows[~is_steady]):
                times = _course(self.times, codes[timed], table.place(timed[0], self.column))
                for places in cut(np.arange(len(timed)), times):
                    require_enough(table, timed[places], self.column)
                    yield name, float(times[places[0]]), timed[places]


def _course(times: Times, codes: np.ndarray, where: str) -> np.ndarray:
    """Each row's time. The rows tell the order of the times if they go through them once, or once for each position."""
    starts = np.r_[True, codes[1:] != codes[:-1]]
    if MIN_POINTS * starts.sum() <= len(codes):
        return times.course(codes[starts], where)[starts.cumsum() - 1]
    distinct, first, places = np.unique(codes, return_index=True, return_inverse=True)
    cyclic = np.array_equal(codes[len(distinct) :], codes[: -len(distinct)])
    order = np.argsort(first)
    return times.course(distinct[order], where, ordered=cyclic)[np.argsort(order)][places]


def times_of_rows(table: Table, column: Column) -> tuple[str, np.ndarray]:
    """A column's name with the unit that its cells give, and each row's time, which is NaN if it has none."""
    times = _times(table, column)
    codes = column.levels[1]
    timed = ~np.isnan(times.values[codes])
    values = np.full(len(codes), np.nan)
    if timed.any():
        values[timed] = _course(times, codes[timed], table.place(0, column))
    return Timing(column, times).name, values


def find_timing(
    table: Table, choices: Choices, free: list[Column], named: list[Column | None], notes: list[str]
) -> Timing:
    """Unasked, the time is a column that is named or written like one, and repeats beside a position."""
    if choices.time == HEADER and table.find(HEADER) is None:
        return Timing()
    column = named_column(table, choices.time, "time") or take(list(free), TIME)
    if column is None and choices.time is None:
        column = next((column for column in free if _tells_time(table, column, without(table.columns, column))), None)
    if column is None:
        return Timing()
    if choices.time is None:
        placed = named[0] is not None or any(c and POSITION.fullmatch(c.key) for c in (*free, *named))
        if not placed or MIN_POINTS * len(column.levels[0]) > len(table.rows):
            return Timing()
    if declined(choices.time) or (choices.time is None and len(column.levels[0]) == 1):
        notes.append(f"{column.title!r} was not used as a time: all profiles are taken as steady.")
        return Timing(ignored=column)
    times = _times(table, column)
    since = " since each series began" * times.dated
    unit = f", in {times.unit}{since}" if times.unit else ""
    notes.append(f"{column.title!r} is the time of each snapshot{unit}. To ignore it, set data.time=none.")
    return Timing(column, times)


def _tells_time(table: Table, column: Column, others: list[Column]) -> bool:
    """It is no time if it only describes profiles that other labels tell apart, as each replicate's date does."""
    when = bool(WHEN.fullmatch(column.key))
    if not when and (column.numeric or column.cells is None):
        return False
    names, codes = column.levels
    if not 1 < len(names) <= limits.MAX_PROFILES:
        return False
    labels = [other.levels[1] for other in others if is_label(other)]
    if labels and combined([*labels, codes]).max() == combined(labels).max():
        return False
    times = read_times([name for name in names if name.lower() not in STEADY], f"{table.source}, {column.title!r}")
    return column.numeric if times is None else when or bool(times.unit and not times.dated)


def _times(table: Table, column: Column) -> Times:
    names, codes = column.levels
    timed = np.array([name.lower() not in STEADY for name in names])
    firsts = np.unique(codes, return_index=True)[1]
    if column.clock or (column.bad & timed[codes]).any():
        limits.require_few_profiles(int(timed.sum()))
        where = f"{table.source}, column {column.title!r}"
        texts = np.array(names)[timed].tolist()
        if (times := read_times(texts, where)) is not None:
            values = np.full(len(names), np.nan)
            values[timed] = times.values
            return replace(times, values=values)
        if not column.numeric:
            odd = next((text for text in texts if not _reads_alone(text)), texts[-1])
            raise Question(
                f"{table.place(firsts[names.index(odd)], column)}: {odd[:60]!r} is no time like the others in its "
                "column. Write them as 12, 12 h or 2024-03-01 12:00, or set data.time=none if all profiles are steady.",
                {} if any(map(_reads_alone, texts)) else {"time": "none"},
            )
    return Times(table.numbers(replace(column, bad=column.bad & timed[codes]))[firsts])


def _reads_alone(text: str) -> bool:
    return read_times([text], "") is not None


def without_empty_snapshots(table: Table, profiles: list[Profile], notes: list[str]) -> list[Profile]:
    """A snapshot without any value was not taken. Each series must keep two times."""
    empty = [
        profile.time is not None and not np.isfinite(profile.x if profile.y is None else profile.y).any()
        for profile in profiles
    ]
    if names := [profile.name for profile, gone in zip(profiles, empty, strict=True) if gone]:
        notes.append(f"Empty snapshots are left out: {'; '.join(names[:6])}{'; …' * (len(names) > 6)}.")
    kept = [profile for profile, gone in zip(profiles, empty, strict=True) if not gone]
    if not kept:
        raise InputError(f"{table.source} holds no values.")
    counts = Counter((profile.series, profile.column) for profile in kept if profile.time is not None)
    for snapshot in kept:
        if snapshot.time is not None and counts[snapshot.series, snapshot.column] == 1:
            raise Question(
                f"{table.source}: the series {snapshot.series!r} has only the time {snapshot.time:g}. "
                "Empty its times if it is steady, or set data.time=none if all profiles are.",
                {"time": "none"} if max(counts.values()) == 1 else {},
            )
    return kept
