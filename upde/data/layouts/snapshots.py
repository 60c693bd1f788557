"""Find the column of times in a long table, and cut the rows into snapshots."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from upde.data import limits
from upde.data.cells import Column
from upde.data.layouts.accounting import is_determined
from upde.data.layouts.headers import HEADER
from upde.data.layouts.identities import merge_times
from upde.data.layouts.names import POSITION, TIME, WHEN, Choices, declined, is_label, named_column, take, without
from upde.data.layouts.rows import MIN_POINTS, combined, cut, require_enough
from upde.data.observations import Profile
from upde.data.table import Table
from upde.data.times import Times, read_times, with_separators
from upde.data.units import is_duration, unit_in
from upde.errors import InputError, Question

STEADY = ("", "inf", "infinity", "∞", "steady", "steady state")
"""What a steady profile has in place of a time."""

_MINUTES = re.compile(r"(?<![h:])\b(mm?|min):(ss?|sec)\b|[(\[_ ]min(utes?|s)?[)\]]?$", re.IGNORECASE)
"""Under such a title, 01:30 is a minute and a half."""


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
        title = self.column.title_with_unit or "t"
        keeps_title = not self.times.unit or (self.times.day and not unit_in(title))
        return title if keeps_title else f"t ({self.times.unit})"

    @property
    def clock_unit(self) -> str:
        """The unit that the cells gave, which for a time of day is not in the name."""
        return "" if self.times is None else self.times.unit

    def of_rows(self, table: Table) -> np.ndarray:
        """Each row's time, which is NaN if it has none. Without a column, all times are 0."""
        if self.column is None or self.times is None:
            return np.zeros(len(table.rows))
        codes = self.column.levels[1]
        timed = ~np.isnan(self.times.values[codes])
        values = np.full(len(codes), np.nan)
        if timed.any():
            values[timed] = _course(self.times, codes[timed], table.place(0, self.column))
        return values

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
                times = merge_times(_course(self.times, codes[timed], table.place(timed[0], self.column)))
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


def find_timing(
    table: Table, choices: Choices, free: list[Column], named: list[Column | None], notes: list[str]
) -> Timing:
    """Unasked, the time is a column that is named or written like one, and repeats beside a position."""
    if choices.time == HEADER and table.find(HEADER) is None:
        return Timing()
    column = named_column(table, choices.time, "time") or take(list(free), TIME)
    if column is None and choices.time is None:
        column = next((column for column in free if _tells_time(table, column, choices.time_format)), None)
    if column is None:
        return Timing()
    if choices.time is None:
        placed = named[0] is not None or any(c and POSITION.fullmatch(c.key) for c in (*free, *named))
        placed = placed or has_positions(table, without(free, column))
        if not placed or MIN_POINTS * len(column.levels[0]) > len(table.rows):
            return Timing()
    if declined(choices.time) or (choices.time is None and len(column.levels[0]) == 1):
        notes.append(f"{column.title!r} was not used as a time: all profiles are taken as steady.")
        return Timing(ignored=column)
    limits.require_few_profiles(len(column.levels[0]))
    times = _times(table, column, choices.time_format)
    since = " since each series began" * times.dated
    unit = f", in {times.unit}{since}" if times.unit else ""
    notes.append(f"{column.title!r} is the time of each snapshot{unit}. To ignore it, set data.time=none.")
    return Timing(column, times)


def has_positions(table: Table, free: list[Column]) -> bool:
    """Whether the first column of numbers repeats like positions beside values. 1, 2, 3 may number replicates."""
    numbers = [column for column in free if not is_label(column)]
    if len(numbers) < 2:
        return False
    places = np.unique(numbers[0].filled)
    numbered = numbers[0].whole and np.ptp(places) == len(places) - 1 and not unit_in(numbers[0].title_with_unit)
    return MIN_POINTS <= len(places) <= len(table.rows) / 2 and not numbered


def read_timing(table: Table, column: Column, form: str | None) -> Timing:
    """That of a column which is known to hold times, perhaps in this `form`."""
    return Timing(column, _times(table, column, form))


def _as_times(column: Column, texts: list[str]) -> list[str]:
    """D3 may be a well or a donor. Under a title that says so, it is a day."""
    says_so = column.key in ("day", "days") or TIME.fullmatch(column.key) or WHEN.fullmatch(column.key)
    return [re.sub(r"(?i)^d ?(?=\d)", "day ", text) for text in texts] if says_so else texts


def _tells_time(table: Table, column: Column, form: str | None) -> bool:
    """It is no time if it only describes profiles that other labels tell apart, as each replicate's date does."""
    when = bool(WHEN.fullmatch(column.key)) or is_duration(column.title_with_unit)
    if not when and (column.numeric or column.cells is None):
        return False
    names = column.levels[0]
    if not 1 < len(names) <= limits.MAX_PROFILES:
        return False
    labels = [other.levels[1] for other in without(table.columns, column) if is_label(other)]
    if labels and is_determined(column, combined(labels)):
        return False
    texts = _as_times(column, [name for name in names if name.lower() not in STEADY])
    times = read_times(texts, f"{table.source}, column {column.title!r}", form)
    return column.numeric if times is None else when or bool(times.unit and not times.dated)


def _times(table: Table, column: Column, form: str | None) -> Times:
    """Those of its distinct cells."""
    names, codes = column.levels
    timed = np.array([name.lower() not in STEADY for name in names])
    firsts = np.unique(codes, return_index=True)[1]
    where = f"{table.source}, column {column.title!r}"
    texts = _as_times(column, np.array(names)[timed].tolist())
    separated = None if unit_in(f" {column.title_with_unit}") else with_separators(texts, where, form)
    if form is None and _MINUTES.search(column.title_with_unit):
        form = "mm:ss"
    if separated or column.clock or (column.bad & timed[codes]).any():
        if (times := read_times(separated or texts, where, form)) is not None:
            values = np.full(len(names), np.nan)
            values[timed] = times.values
            return replace(times, values=values)
        if not column.numeric:
            odd = next((text for text in texts if not _reads_alone(text)), texts[-1])
            raise Question(
                f"{table.place(firsts[names.index(odd)], column)}: {odd[:60]!r} is no time like the others in its "
                "column. Write them as 12, 12 h or 2024-03-01 12:00, or set data.time=none if all profiles are steady.",
                {"time": "none"},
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
                {"time": "none"},
                likely=max(counts.values()) == 1,
            )
    return kept
