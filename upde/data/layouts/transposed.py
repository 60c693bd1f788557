"""A row for each profile or time, under a header of positions: turn it into a long table."""

import re
from dataclasses import replace

import numpy as np

from upde.data.axis import find_lattice
from upde.data.cells import Column
from upde.data.layouts.names import GROUP, POSITION, TIME, WHEN, Choices, as_list, is_label
from upde.data.layouts.rows import MIN_POINTS
from upde.data.limits import require_few_profiles
from upde.data.table import Table
from upde.errors import InputError

_PLACE = re.compile(
    r"(?:x[ =_]*)?(?P<number>[-+−]?[\d.,]+(?:e[-+]?\d+)?) ?(?P<unit>[µμunmc]?m|px|°|deg)?", re.IGNORECASE
)


def by_columns(table: Table, choices: Choices, notes: list[str]) -> Table:
    """The long table if `table` has this form, and otherwise itself."""
    if len(table.columns) < MIN_POINTS or choices.x is not None or choices.kind == "samples" or choices.dims == 2:
        return table
    if choices.column is not None:
        return table
    named = any(column.name for column in table.columns)
    found = _under_header(table, choices) if named else _under_first_row(table)
    if found is None:
        return table
    keys, x, first = found
    require_few_profiles(len(table.rows) - first)
    values = np.column_stack([table.numbers(column)[first:] for column in table.columns[len(keys) :]])
    rows = np.arange(first, len(table.rows)).repeat(values.shape[1])
    columns = [_at(key, rows) for key in keys] or [Column.of_numbers("profile", 0, rows - first + 1)]
    for name, numbers in ((x.name, np.tile(x.values, len(values))), ("u", values.ravel())):
        columns.append(Column.of_numbers(name, columns[-1].position + 1, numbers))
    notes.append(f"Each row is read as a profile, at the positions {x.values[0]:g} to {x.values[-1]:g} above it.")
    return replace(table, columns=columns, rows=table.rows[rows])


def _at(key: Column, rows: np.ndarray) -> Column:
    """These rows of a key. A name such as x, in the corner of the table, belongs to the positions."""
    return replace(key.at(rows), name="" if POSITION.fullmatch(key.key) else key.name)


def _under_header(table: Table, choices: Choices) -> tuple[list[Column], Column, int] | None:
    """The columns that name the rows, the positions, and the first row of values."""
    matches = [_PLACE.fullmatch(column.name) for column in table.columns]
    count = max((place + 1 for place, match in enumerate(matches) if match is None), default=0)
    keys = table.columns[:count]
    places = [match for match in matches[count:] if match]
    if odd := [key for key in keys[1:] if not _names_rows(key, choices)]:
        mostly_places = sum(map(bool, matches)) > max(0.8 * len(matches), 2 * MIN_POINTS)
        if mostly_places and TIME.fullmatch(keys[0].key) and not POSITION.fullmatch(odd[-1].key):
            raise InputError(
                f"{table.source}: each row seems to be a time, but {odd[-1].title!r} in the header is no position. "
                "Correct that cell, or name the column of positions with data.x."
            )
    if not keys or len(places) < MIN_POINTS or not all(_names_rows(key, choices) for key in keys):
        return None
    titles = [match[0][match.start("number") :] for match in places]
    x = Column.of_cells("x", 0, titles, "," if any("," in title for title in titles) else ".").with_typed_lengths()
    x = replace(x, name=x.title_with_unit)
    # Replicates 1, 2, 3 beside a long column of hours are profiles over the day.
    numbered = np.array_equal(x.values, x.values[0] + np.arange(len(places))) and x.values[0] in (0, 1)
    along_rows = keys[-1].numeric and numbered and len(table.rows) > len(places) and choices.time is None
    return (keys, x, 0) if (np.diff(x.values) > 0).all() and not along_rows else None


def _names_rows(column: Column, choices: Choices) -> bool:
    named = column.name.casefold() in (
        str(name).casefold() for name in (choices.time, *as_list(choices.group), choices.condition)
    )
    known = any(pattern.fullmatch(column.key) for pattern in (TIME, WHEN, GROUP)) or column.key in ("kappa", "κ")
    return named or known or is_label(column)


def _under_first_row(table: Table) -> tuple[list[Column], Column, int] | None:
    """Without a header, the first row holds the positions if it rises evenly, or if its label says so."""
    corner = table.columns[0]
    keys = [] if corner.numeric or corner.cells is None else [corner]
    x = np.array([column.values[0] for column in table.columns[len(keys) :]])
    if len(table.rows) < 2 or len(x) < MIN_POINTS or not (np.diff(x) > 0).all():
        return None
    label = corner.label(0) if keys else ""
    said = bool(POSITION.fullmatch(replace(corner, name=label).key))
    blank = bool(keys) and corner.cells is not None and not corner.cells[0].strip()
    along_rows = not blank and (np.diff(table.columns[len(keys)].filled) > 0).mean() > 0.8
    if not said and (find_lattice(x) is None or along_rows):
        return None
    if keys and corner.cells is not None:  # The corner's own text is no label, and must not spoil a column of times.
        keys = [Column.of_cells("" if said else label, 0, [corner.cells[1], *corner.cells[1:]], ".")]
    return keys, Column.of_numbers(label if said else "x", 0, x), 1
