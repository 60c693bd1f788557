"""Write files so that each is either whole or absent."""

import codecs
import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, repeat
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from upde.text import utf8

PARTIAL = ".partial"

ROWS_AT_ONCE = 10_000
"""As Python's numbers, so many of a column take under a megabyte."""


def user_path(path: str | os.PathLike) -> Path:
    """A path with ~ expanded. Unlike pathlib, this leaves a name alone that merely begins with a tilde."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def write_bytes(path: Path, content: bytes) -> None:
    """A whole file."""
    with _replacing(path) as file:
        file.write(content)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, flush to the disk, and rename."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def leaves(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings under their dotted keys."""
    for key, value in settings.items():
        yield from leaves(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def _strict(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON: what is not a finite number becomes null."""
    write_bytes(path, utf8(json.dumps(_strict(content), indent=1, ensure_ascii=False, allow_nan=False) + "\n"))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """An .npz file."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_bytes(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """An .npz file, which may hold no pickles."""
    with path.open("rb") as file:
        return dict(np.load(file, allow_pickle=False))


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return "" if value is None or value != value else value


def write_table(path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray | None]) -> None:
    """A CSV file with every digit. NaN, and a column that is None, give empty cells."""
    count = max(len(column) for column in columns.values() if column is not None)
    with _replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"), lineterminator="\n")
        writer.writerow(map(_cell, columns))
        rows = zip(*(_values(column, count) for column in columns.values()), strict=True)
        writer.writerows(map(_cell, row) for row in rows)


def _values(column: Sequence[Any] | np.ndarray | None, count: int) -> Iterable[Any]:
    """As Python's own numbers, of which a long column's would take too much memory at once."""
    if not isinstance(column, np.ndarray):
        return repeat(None, count) if column is None else column
    return chain.from_iterable(part.tolist() for part in np.array_split(column, 1 + count // ROWS_AT_ONCE))
