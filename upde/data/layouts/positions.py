"""Find the columns of positions, or that the rows are raw samples."""

from dataclasses import replace

import numpy as np

from upde.data.axis import find_lattice
from upde.data.cells import Column
from upde.data.layouts.names import AXES, EDGES, INDEX, POSITION, Choices, declined, is_label, take, without
from upde.data.layouts.rows import on_lattice
from upde.data.table import Table
from upde.errors import InputError, Question

LEAST_IN_CLOUD = 20
"""A profile of fewer points may well look as rough as a cloud."""


def roles(
    table: Table, choices: Choices, x: Column | None, values: list[Column], numbers: list[Column], notes: list[str]
) -> tuple[list[Column], list[Column], bool]:
    """The columns of positions, those of values, and whether the rows are raw samples."""
    if plane := _plane(table, choices, x, values, numbers):
        notes.append(f"{plane[0].title!r} and {plane[1].title!r} are the positions on a plane.")
        rest = [] if choices.kind == "samples" else values or without(numbers, *plane)
        if not rest and choices.kind not in (None, "samples"):
            raise InputError(f"{table.source} has no column of values beside x and y. Its columns: {table.titles}.")
        return plane, rest or plane[:1], not rest
    lone = len(numbers) + len(values) + (x is not None) == 1 and not declined(choices.x)
    if choices.kind == "samples" or (choices.kind is None and lone):
        values = values or ([x] if x is not None else numbers)
        if not values or (len(values) > 1 and choices.column is None):
            likely = [column.title for column in values if POSITION.fullmatch(column.key) or column.clock] or [
                column.title for column in values
            ]
            text = f"{table.source}: which column holds the samples? Set data.column: {table.titles}."
            raise Question(text, {"column": likely[0]} if likely else {}, likely=len(likely) == 1)
        if choices.kind is None:
            _require_like_samples(table, values[0])
        return [], values, True
    if choices.x is None and (edges := _bin_edges(table, numbers)):
        notes.append(f"{edges[0].title!r} and {edges[1].title!r} are the edges of bins, whose centres are used.")
        x = replace(edges[0], name="x", values=(edges[0].values + edges[1].values) / 2)
        numbers = without(numbers, *edges)
    elif choices.x is None and len(numbers) + len(values) > 1:
        x = _position(table, numbers, notes)
    values = values or without(numbers, x)
    if not values:
        raise InputError(f"{table.source} has no column of values beside the positions. Its columns: {table.titles}.")
    return [] if x is None else [x], values, False


def _bin_edges(table: Table, numbers: list[Column]) -> list[Column]:
    low, high = (take(list(numbers), pattern) for pattern in EDGES)
    if low is None or high is None:
        return []
    meeting = np.isin(high.values, low.values).mean() > 0.5
    return [low, high] if meeting and (table.numbers(high) > table.numbers(low)).all() else []


def _plane(
    table: Table, choices: Choices, x: Column | None, values: list[Column], numbers: list[Column]
) -> list[Column]:
    """The columns x and y, if they are positions: on request, or because values stand on a lattice of them."""
    x = x or take(list(numbers), AXES[0])
    y = take(list(numbers), AXES[1])
    if choices.dims == 2:
        rest = values if choices.kind == "samples" and values else without(numbers, x)[: 1 if x else 2]
        pair = [x, y] if x and y else [x, *rest] if x else rest
        if len(pair) != 2:
            raise InputError(
                f"{table.source}: on a plane, the positions need the columns x and y. It has {table.titles}."
            )
        return pair
    if x is None or y is None or choices.dims == 1:
        return []
    if choices.kind == "samples":
        return [] if values else [x, y]
    if not values and choices.kind is None and _is_a_cloud(x, y):
        raise Question(
            f"{table.source}: {x.title!r} and {y.title!r} look like points on a plane. Are they individuals "
            "(data.kind=positions or data.kind=tracks), independent samples (data.kind=samples), or places at which "
            "a density was measured (data.kind=density with grid.dims=2)? If y is a profile along x, set grid.dims=1."
        )
    if not values and len(numbers) < 3:
        return []
    if on_lattice(table.numbers(x), table.numbers(y)):
        return [x, y]
    scattered = (np.diff(x.filled) < 0).sum() > 0.3 * len(x.filled) and find_lattice(np.unique(x.filled)) is None
    if scattered and not values and y.key == "y":
        text = f"{table.source}: is y a second position (grid.dims=2), or a profile along x (grid.dims=1)? "
        text += "If each row is an individual, set data.kind=positions or data.kind=tracks."
        raise Question(text)
    return []


def _is_a_cloud(x: Column, y: Column) -> bool:
    """Whether x is scattered, and y is no more alike at neighbouring x than anywhere. A profile's is."""
    both = np.isfinite(x.values + y.values)
    places = np.unique(x.values[both])
    if len(places) < LEAST_IN_CLOUD or 2 * len(places) < both.sum() or find_lattice(places) is not None:
        return False
    along_x = y.values[both][np.argsort(x.values[both])]
    return bool(np.diff(along_x).var() > along_x.var())


def _repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values)


def is_index(column: Column, table: Table, x: Column | None) -> bool:
    """Whole numbers without a name of their own, unless they are the only thing that can be the position."""
    if not INDEX.fullmatch(column.key) or not column.numeric or not column.whole or len(table.columns) == 1:
        return False
    first = column is table.columns[0]
    counting = not _repeats(column.filled) and np.ptp(column.filled) < 2 * len(column.filled)
    if not first and not counting:
        return False
    rest = without(table.columns, column)
    if any(POSITION.fullmatch(other.key) or (other.name and (other.clock or other is x)) for other in rest):
        return True  # Filtering or joining data frames leaves gaps and repeats in their index.
    if not first or not counting:
        return False
    if rest[0].clock or (not _repeats(rest[0].filled) and find_lattice(np.sort(rest[0].filled)) is not None):
        return True
    return bool(rest[0].name) and sum(not is_label(other) for other in rest) == 1


def _position(table: Table, numbers: list[Column], notes: list[str]) -> Column:
    named = [c for c in numbers if c.key == "x"] or [c for c in numbers if POSITION.fullmatch(c.key) or c.clock]
    if len(named) == 1:
        return named[0]
    first = numbers[0].filled if numbers else np.empty(0)
    distinct = np.unique(first)
    rising = (np.diff(first) > 0).mean() > 0.8 if len(first) > 1 else False
    if len(distinct) >= 4 and (rising or find_lattice(distinct) is not None):
        notes.append(f"The first column of numbers, {numbers[0].title!r}, is taken as the position.")
        return numbers[0]
    raise Question(
        f"{table.source}: which column holds the positions? Set data.x to one of {table.titles}. "
        "If none does, set data.x=none, or grid.dims=2 for an image. If the rows are raw samples or "
        "individuals, set data.kind=samples, positions or tracks, and data.column.",
        {"x": named[0].title} if named else {},
    )


def _require_like_samples(table: Table, column: Column) -> None:
    """A lone column that varies smoothly from row to row, but is not sorted, may be a profile without its x."""
    values = table.numbers(column)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) > 8 and steps[0] and np.allclose(steps, steps[0], atol=0):
        raise InputError(
            f"{table.source} has only {column.title!r}, whose numbers are evenly spaced. Is the column of values "
            "missing? If these are raw samples, set data.kind=samples."
        )
    if len(steps) > 8 and 0.2 < (steps >= 0).mean() < 0.8 and steps.var() < 0.4 * values.var():
        raise Question(
            f"{table.source} has one column, which varies smoothly. Set data.kind=density if it is a profile at evenly "
            "spaced positions, or data.kind=samples if it holds raw samples.",
            {"kind": "density"},
            likely=True,
        )
