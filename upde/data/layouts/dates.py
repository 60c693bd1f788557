"""A column of dates beside one of clock times: together they may be the time, or each date may be an experiment."""

from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.accounting import is_determined
from upde.data.layouts.names import Choices, as_list, is_label, without
from upde.data.layouts.rows import combined
from upde.data.table import Table
from upde.data.times import is_date
from upde.errors import InputError, Question


def with_joined_time(table: Table, choices: Choices) -> tuple[Table, Choices]:
    """If data.time names a date and a clock time, the table with one column for both, and the choice of that."""
    if choices.time is None:
        _require_no_split_time(table, choices)
    if choices.time is None or table.find(str(choices.time)) is not None or len(names := as_list(choices.time)) == 1:
        return table, choices
    if len(names) > 2:
        raise InputError("data.time names one column, or a date and a clock time, as in data.time=[Date,Time].")
    date, clock = sorted((table.column(name, "data.time") for name in names), key=lambda column: column.clock)
    counts_days = date.numeric and not is_date(date.label(0))
    cells = [f"{date.label(row)}{' d' * counts_days} {clock.label(row)}" for row in range(len(table.rows))]
    joined = Column.of_cells(f"{date.title} and {clock.title}", clock.position, cells, ".")
    columns = [joined if column is clock else column for column in without(table.columns, date)]
    return replace(table, columns=columns), replace(choices, time=joined.title)


def _require_no_split_time(table: Table, choices: Choices) -> None:
    """Clock times that repeat are those of snapshots. A date that other labels determine only describes a replicate."""
    clock = next((column for column in table.columns if column.clock), None)
    if clock is None or choices.x is not None or 2 * len(clock.levels[0]) > len(table.rows):
        return
    others = without(table.columns, clock)
    dates = [c for c in others if (c.key in ("day", "days") or is_date(c.label(0))) and len(c.levels[0]) > 1]
    if not dates or sum(column.numeric for column in without(others, *dates)) < 2:
        return
    labels = [column.levels[1] for column in without(others, *dates) if is_label(column)]
    if not is_determined(dates[0], combined([np.zeros(len(table.rows)), *labels])):
        titles = [dates[0].title, clock.title]
        raise Question(
            f"{table.source}: do {titles[0]!r} and {titles[1]!r} together give the time "
            f"(data.time=[{','.join(titles)}]), or is each {titles[0]!r} an experiment of its own "
            f"(data.time={titles[1]})?",
            {"time": titles},
            likely=is_determined(clock, dates[0].levels[1]),
        )
