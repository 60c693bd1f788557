"""A row for each frame and a pair of columns for each animal, as DeepLabCut and idtracker.ai write: make it long."""

import re
from dataclasses import replace

import numpy as np

from upde.data.cells import Column
from upde.data.layouts.coordinates import pairs, plain_pair, twin
from upde.data.layouts.names import IDENTITIES, TIME, Choices, first_named, listed, without
from upde.data.observations import INDIVIDUALS
from upde.data.table import Table
from upde.data.units import unit_in
from upde.errors import Question

LEAST_LIKELIHOOD = 0.6
"""DeepLabCut places every point in every frame. Below this, its own default, it has not really seen it."""

_DEEPLABCUT_NAMES = {"track": "individuals", "bodypart": "bodyparts"}

Labels = dict[str, list[str]]
"""Further columns of the long table, by name, with a cell for each animal."""

Measures = dict[str, list[Column]]
"""Further columns of the long table, by name, with a wide column for each animal."""


def stack_animals(table: Table, choices: Choices) -> Table:
    """The long table if `table` has such a form, and otherwise itself."""
    if choices.column is not None or choices.kind in ("density", "counts"):
        return table
    found = _of_deeplabcut(table) or _of_pairs(table, choices)
    if found is None:
        return table
    labels, measures = found
    count = len(measures["x"])
    others = without(table.columns, *(column for columns in measures.values() for column in columns))
    others = [replace(column, name="frame", above=()) if column.key == "coords" else column for column in others]
    if first_named(others, TIME, "frame") is None and choices.time is None:
        _require_no_clock(table, others, choices)
        others.append(Column.of_numbers("frame", len(table.columns), np.arange(len(table.rows))))
    rows = np.arange(len(table.rows)).repeat(count)
    columns = [column.at(rows) for column in others]
    for name, cells in labels.items():
        label = replace(Column.of_cells(name, 0, cells, "."), above=(_DEEPLABCUT_NAMES[name],))
        columns.append(label.at(np.tile(np.arange(count), len(table.rows))))
    for name, parts in measures.items():
        stacked = Column.of_numbers(name, 0, np.column_stack([table.numbers(part) for part in parts]).ravel())
        columns.append(replace(stacked, unit=unit_in(parts[0].title_with_unit)))
    columns = [replace(column, position=place) for place, column in enumerate(columns)]
    note = "Each pair of columns gives the places of one animal."
    return replace(table, columns=columns, rows=table.rows[rows], notes=(*table.notes, note), kind="tracks")


def _require_no_clock(table: Table, others: list[Column], choices: Choices) -> None:
    """The rows are taken for frames only if no column may say otherwise. A numbered one belongs to one animal."""
    explained = [column for name in choices.explained for column in table.matching(name)]
    varying = [column for column in without(others, *explained) if len(column.levels[0]) > 1]
    unknown = [c for c in varying if not c.key[-1:].isdigit() and (np.diff(c.values) != 1).any()]
    if unknown:
        raise Question(
            f"{table.source} has no column called time or frame. Name {listed(unknown)} in data.time if it is the "
            "time, in data.group if it tells recordings apart, or else in data.ignore."
        )


def _of_deeplabcut(table: Table) -> tuple[Labels, Measures] | None:
    """Its first column names the rows of the header: the scorer, perhaps the individuals, the body parts and x or y."""
    corner, *columns = table.columns
    if corner.key != "coords" or "bodyparts" not in corner.aliases:
        return None
    measures: Measures = {}
    for column in columns:
        measures.setdefault(column.key.rpartition(" ")[2], []).append(column)
    complete = {column.above for column in measures.get("x", [])} & {column.above for column in measures.get("y", [])}
    measures = {name: [column for column in parts if column.above in complete] for name, parts in measures.items()}
    headers = [dict(zip(corner.aliases, column.above, strict=True)) for column in measures["x"]]
    labels = {"track": [header.get("individuals", "animal") for header in headers]}
    return labels | {"bodypart": [header["bodyparts"] for header in headers]}, measures


def _of_pairs(table: Table, choices: Choices) -> tuple[Labels, Measures] | None:
    """Pairs such as x1, y1, x2, y2. If every x rises, they are profiles, as ImageJ's Multi Plot writes them."""
    found = pairs(table.columns)
    if len(found) < 2 or first_named(table.columns, *IDENTITIES) or plain_pair(table.columns):
        return None
    numbered = len({re.sub(r"\d+", "", x.key) for x, _ in found}) == 1
    are_profiles = all((np.diff(x.filled) > 0).all() for x, _ in found)
    if choices.kind != "tracks":
        if are_profiles and choices.kind not in INDIVIDUALS:
            return None
        if not numbered:
            raise Question(
                f"{table.source} has several pairs of coordinates, such as {found[0][0].title!r} and "
                f"{found[1][0].title!r}. If each is the track of one animal, set data.kind=tracks. Otherwise name one "
                "pair with data.column."
            )
    measures = {"x": [x for x, _ in found], "y": [y for _, y in found]}
    heights = [z for x, _ in found if (z := twin(x, "z", table.columns)) is not None]
    return {"track": [x.title for x, _ in found]}, measures | ({"z": heights} if len(heights) == len(found) else {})


def with_one_point_each(table: Table) -> Table:
    """A stacked table, with one body part for each animal, and without the points that were not really seen."""
    if table.kind != "tracks":
        return table
    if (parts := table.find("bodypart")) is not None and len(names := parts.levels[0]) > 1:
        raise Question(
            f"{table.source}: which body part marks each animal's track? "
            f"Set data.where.bodypart to one of {', '.join(names[:12])}."
        )
    likelihood = table.find("likelihood")
    if likelihood is None or not (unseen := likelihood.values < LEAST_LIKELIHOOD).any():
        return table
    note = (
        f"Points with a likelihood under {LEAST_LIKELIHOOD} are left out: {unseen.sum():,}. "
        "data.ignore=likelihood keeps them."
    )
    return replace(table.at(np.flatnonzero(~unseen)), notes=(*table.notes, note))
