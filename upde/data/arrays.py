"""Tables from arrays: vectors, matrices of columns, and images."""

import datetime
from typing import Any

import numpy as np

from upde.data.cells import Column
from upde.data.table import Table, require_size
from upde.errors import InputError

PIXELS = ("x [pixel]", "y [pixel]")
"""The names of the positions of images that came without any."""


def cell_text(value: Any) -> str:
    """A value as a cell of text."""
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # Excel's date for a bare time of day.
        value = value.time()
    return "" if value is None else str(value)


def from_arrays(source: str, named: list[tuple[str, Any]], dims: int | None = None) -> Table:
    """Vectors become columns. A matrix becomes several, along the side that the vectors have, or its longer one."""
    arrays: list[tuple[str, np.ndarray]] = []
    notes = []
    for name, values in named:
        try:
            array = np.squeeze(values.detach().cpu().numpy() if hasattr(values, "detach") else np.asarray(values))
        except ValueError:
            raise InputError(f"{source}: the rows of {name or 'it'} differ in length.") from None
        if array.dtype.names:
            arrays += [(field, array[field]) for field in array.dtype.names]
        elif array.ndim > 3 or array.dtype.kind == "c":
            raise InputError(f"{source}: {name or 'it'} must be a vector, a matrix or a stack of real images.")
        elif array.ndim == 0:
            notes.append(f"{name or 'A single value'} is not a column, and was not used.")
        else:
            arrays.append((name, array))
    if not arrays:
        raise InputError(f"{source} holds no data.")
    named_axes = {"x", "y"} <= {name.casefold() for name, _ in arrays}
    if any(
        a.ndim == 3 or (a.ndim == 2 and min(a.shape) >= 8 and (dims == 2 or named_axes) and dims != 1)
        for _, a in arrays
    ):
        arrays = _unrolled(source, arrays)
        notes.append("Matrices are read as images, whose first axis is x.")
    length = max([len(array) for _, array in arrays if array.ndim == 1] or arrays[0][1].shape)
    columns: list[Column] = []
    for name, array in arrays:
        if length not in array.shape:
            raise InputError(
                f"{source}: {name} has the shape {array.shape}, but the other arrays have {length} rows. "
                "Keep the columns of one table only, or pick one matrix with data.sheet."
            )
        require_size(array.size, source)
        if len(array) != length:
            notes.append(f"The rows of {name or 'the matrix'} are read as columns.")
        parts = (array if len(array) == length else array.T).reshape(length, -1).T
        for i, part in enumerate(parts, 1):
            title = f"{name} {i}" if name and len(parts) > 1 and len(arrays) > 1 else name if len(parts) == 1 else ""
            columns.append(
                Column.of_numbers(title, len(columns), part)
                if part.dtype.kind in "fiub"
                else Column.of_cells(title, len(columns), [cell_text(value) for value in part], ".")
            )
    return Table(source, columns, np.arange(1, length + 1), (f"{source}: {length:,} rows.", *notes))


def _unrolled(source: str, arrays: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    """Images (nx, ny) or stacks (count, nx, ny) as columns, with x and y from vectors or meshes of those names."""
    axes = {name.casefold(): array for name, array in arrays if name.casefold() in ("x", "y")}
    images = [(name, array) for name, array in arrays if name.casefold() not in axes]
    shapes = {array.shape[-2:] for _, array in images}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2:
        raise InputError(f"{source}: on a plane, every array but x and y must be an image of the same shape.")
    require_size(sum(array.size for _, array in images), source)
    if not axes:
        positions = dict(zip(PIXELS, np.indices(shape), strict=True))
    elif len(axes) == 2 and all(array.shape == shape for array in axes.values()):
        positions = axes
    elif len(axes) == 2 and axes["x"].shape + axes["y"].shape == shape:
        positions = dict(zip("xy", np.meshgrid(axes["x"], axes["y"], indexing="ij"), strict=True))
    else:
        raise InputError(f"{source}: the images have the shape {shape}, which must be (length of x, length of y).")
    columns = [(name, array.ravel()) for name, array in positions.items()]
    for name, array in images:
        stack = array.reshape(-1, shape[0] * shape[1])
        columns += [(name if name and len(stack) == 1 else f"{name or 'image'} {i}", v) for i, v in enumerate(stack, 1)]
    return columns
