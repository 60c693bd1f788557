"""Turn cells, as people type them, into columns of numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from upde.errors import InputError

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "none",
        "nd",
        "n.d.",
        "missing",
        "#n/a",
        "<na>",
        "-",
        "--",
        "–",
        "—",
        "?",
        ".",
    ]
)
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?%?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (",.", ".,")}
_TIDY = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \xa0\u202f\u2009\u200b°'’"))


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a clock time in some locale."""
    if re.search(r"\d\s+(?!\d{3}(\D|$))[-+\d]", cell):
        return False
    cell = cell.strip().translate(_TIDY)
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell))


def decimal_mark(cells: Iterable[str], delimiter: str, source: str) -> str:
    """Which of "." and "," the cells use. Refuses where 1,234 could be either a decimal or a thousand."""
    numbers = [cell.strip().translate(_TIDY) for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return "."
    if any(not _GROUPED[","].fullmatch(cell) for cell in commas):
        dots = sum("," not in cell and not _GROUPED["."].fullmatch(cell) for cell in numbers)
        return "," if len(commas) > dots else "."
    if any("." in cell or cell.count(",") > 1 for cell in numbers):
        return "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"{source}: is {commas[0]!r} a decimal, or does the comma mark thousands? "
        "Say so with data.decimal=comma or data.decimal=point."
    )


def _parse(cell: str, mark: str) -> tuple[float | None, bool]:
    """The cell's value (NaN if missing, None if unreadable), and whether it was a clock time."""
    if is_missing(cell):
        return math.nan, False
    if not is_number(cell):
        return None, False
    cell = cell.strip().translate(_TIDY)
    if clock := _CLOCK.fullmatch(cell):
        hour, half = int(clock[1]), (clock[4] or "").lower()
        if hour > (12 if half else 24):
            return None, False
        hour = hour % 12 + 12 * (half == "p") if half else hour
        return hour + int(clock[2]) / 60 + float((clock[3] or "0").replace(",", ".")) / 3600, True
    grouping = "," if mark == "." else "."
    if _GROUPED[grouping].fullmatch(cell):
        cell = cell.replace(grouping, "")
    try:
        value = float(cell.replace(mark, ".").lower().replace("d", "e").rstrip("%"))
    except ValueError:
        return None, False
    return (value / 100 if cell.endswith("%") else value) if math.isfinite(value) else None, False


@dataclass(frozen=True)
class Column:
    """A column's `values`, with NaN for missing and for `bad` (unreadable) cells. `cells` is the text, if any."""

    name: str
    position: int
    values: np.ndarray
    bad: np.ndarray
    cells: Sequence[str] | None = None
    clock: bool = False

    @classmethod
    def of_numbers(cls, name: str, position: int, values: np.ndarray) -> "Column":
        """A column that is numbers already."""
        values = np.asarray(values, dtype=float)
        return cls(name, position, np.where(np.isinf(values), np.nan, values), np.isinf(values))

    @classmethod
    def of_cells(cls, name: str, position: int, cells: Sequence[str], mark: str) -> "Column":
        """Parse text with the decimal mark `mark`."""
        try:
            values = np.array(cells, dtype=float) if mark == "." and "_" not in "".join(cells) else None
        except ValueError:
            values = None
        if values is not None and not np.isinf(values).any():
            return cls(name, position, values, np.zeros(len(cells), dtype=bool))
        parsed = {cell: _parse(cell, mark) for cell in set(cells)}
        bad = np.array([parsed[cell][0] is None for cell in cells], dtype=bool)
        values = np.array([parsed[cell][0] for cell in cells], dtype=float)
        return cls(name, position, values, bad, cells, any(clock for _, clock in parsed.values()))

    @property
    def title(self) -> str:
        """Its name, or its place where it has none."""
        return self.name or f"column {self.position + 1}"

    @property
    def key(self) -> str:
        """Its name for matching: lower case, without a unit in brackets."""
        return re.sub(r"\s*[(\[].*[)\]]\s*$", "", self.name).strip().casefold()

    @property
    def numeric(self) -> bool:
        """Whether most of its filled cells are numbers."""
        return bool(np.isfinite(self.values).sum() > self.bad.sum())

    def labels(self) -> list[str]:
        """Its cells as names; empty where missing."""
        if self.cells is not None:
            return [cell.strip() for cell in self.cells]
        return ["" if math.isnan(value) else f"{value:.12g}" for value in self.values.tolist()]
