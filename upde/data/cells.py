"""Turn cells, as people type them, into columns of numbers."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upde.data.units import LENGTHS, converted, required_factor, stated_unit, unit_in
from upde.errors import Question

MISSING = frozenset(
    {"na", "n/a", "n.a.", "nan", "nat", "null", "none", "nd", "n.d.", "missing", "#n/a", "<na>"}
    | {"", "-", "--", "–", "—", "?", "."}
)
LARGEST = 1e100
"""Larger numbers count as infinite, since their squares and sums overflow."""

EXACT_INTEGERS = 2.0**53
"""From here on, different whole numbers can be the same float. Such identities are kept as text."""

_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_BARE = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?%?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (",.", ".,")}
_TIDY = str.maketrans(
    {"−": "-", "–": "-"}
    | dict.fromkeys(" \xa0\u202f\u2009\u200b'’")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # The full-width forms of East Asian keyboards.
)
_LENGTH = re.compile(rf"([-+−]?[\d.,]+(?:e[-+]?\d+)?) ?({LENGTHS})", re.IGNORECASE)
_PLUS_MINUS = re.compile(r"±|\+/-")
_SEPARATE = re.compile(r"\d[\s'’]+(?!\d{3}(\D|$))[-+\d]|,\s+\d")


def tidy_name(text: str) -> str:
    """A name with single plain spaces and composed accents, so that names that look equal are."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def _tidy(cell: str) -> str:
    return cell.strip().translate(_TIDY).removesuffix("°")


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a clock time in some locale, perhaps with its error."""
    if _BARE.fullmatch(cell):  # Most are, and a wide table asks for every column.
        return True
    if cell[:1].isalpha():  # Nor are most labels, and each row may have its own.
        return False
    if "±" in cell or "+/-" in cell:
        return all(map(is_number, _PLUS_MINUS.split(cell)))
    if _SEPARATE.search(cell):
        return False
    cell = _tidy(cell)
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell) or any(g.fullmatch(cell) for g in _GROUPED.values()))


def decimal_mark(cells: Iterable[str], delimiter: str, source: str) -> str:
    """Which of "." and "," the cells use. Refuses where 1,234 or 1.234 could be either a decimal or a thousand."""
    parts = (part for cell in cells for part in _PLUS_MINUS.split(cell))
    numbers = [_tidy(part) for part in parts if ("," in part or "." in part) and is_number(part)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        # Semicolons come from the locales in which a point marks thousands.
        if delimiter == ";" and numbers and all(_GROUPED["."].fullmatch(cell) for cell in numbers):
            raise Question(
                f"{source}: is {numbers[0]!r} a decimal (data.decimal=point), or does the point mark thousands "
                "(data.decimal=comma)?",
                {"decimal": "point"},
            )
        return "."
    if any(not _GROUPED[","].fullmatch(cell) for cell in commas):
        dots = sum("," not in cell and not _GROUPED["."].fullmatch(cell) for cell in numbers)
        return "," if len(commas) > dots else "."
    if any("." in cell or cell.count(",") > 1 for cell in numbers):
        return "."
    if delimiter == ";":
        return ","
    raise Question(
        f"{source}: is {commas[0]!r} a decimal, or does the comma mark thousands? "
        "Say so with data.decimal=comma or data.decimal=point.",
        {"decimal": "comma"},
    )


def thousands_mark(cells: Sequence[str]) -> str | None:
    """The mark, if any, that has three digits after it in all of a column's cells that hold a mark."""
    marked = [_tidy(cell) for cell in cells if ("," in cell or "." in cell) and not is_missing(cell)]
    return next((mark for mark in ".," if marked and all(_GROUPED[mark].fullmatch(cell) for cell in marked)), None)


def _parse(cell: str, mark: str) -> tuple[float | None, bool]:
    """The cell's value (NaN if missing, None if unreadable), and whether it was a clock time."""
    if is_missing(cell):
        return math.nan, False
    if not is_number(cell) or _PLUS_MINUS.search(cell):
        return None, False
    cell = _tidy(cell)
    if clock := _CLOCK.fullmatch(cell):
        hour = int(clock[1])
        half = (clock[4] or "").lower()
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
    return (value / 100 if cell.endswith("%") else value) if abs(value) < LARGEST else None, False


def _plain_numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The fast way, for a column of nothing but bare numbers and empty cells."""
    text = "".join(cells)
    if "_" in text or (mark == "," and "." in text):
        return None
    ready = mark == "." and all(cells)
    try:
        texts = cells if ready else (cell.replace(mark, ".") or "nan" for cell in cells)
        values = np.fromiter(map(float, texts), float, len(cells))
    except ValueError:
        return None
    return None if (np.abs(values) >= LARGEST).any() else values


@dataclass(frozen=True)
class Column:
    """A column's `values`, with NaN for missing and for `bad` (unreadable) cells. `cells` is the text, if any.

    It may stand under a `heading` that it shares with others, have cells `above` its name and a `unit` in further
    header rows, and hold `errors` that were typed as in "1.5 ± 0.1".
    """

    name: str
    position: int
    values: np.ndarray
    bad: np.ndarray
    cells: Sequence[str] | None = None
    clock: bool = False
    heading: str = ""
    above: tuple[str, ...] = ()
    errors: np.ndarray | None = None
    unit: str = ""

    @classmethod
    def of_numbers(cls, name: str, position: int, values: np.ndarray) -> "Column":
        """A column that is numbers already."""
        numbers = np.asarray(values, dtype=float)
        bad = np.abs(numbers) >= LARGEST
        too_long = values.dtype.kind in "iu" and np.abs(numbers).max(initial=0) >= EXACT_INTEGERS
        return cls(
            name, position, np.where(bad, np.nan, numbers), bad, values.astype(str).tolist() if too_long else None
        )

    @classmethod
    def of_cells(cls, name: str, position: int, cells: Sequence[str], mark: str) -> "Column":
        """Parse text with the decimal mark `mark`."""
        if (values := _plain_numbers(cells, mark)) is not None:
            # The text of measurements would only take memory. That of labels matters: 1.10 is not 1.1.
            may_label = not (np.nan_to_num(values) % 1).any() or 2 * len(np.unique(values)) <= len(cells)
            return cls(name, position, values, np.zeros(len(cells), dtype=bool), cells if may_label else None)
        if _PLUS_MINUS.search("".join(cells)):
            parts = [[*_PLUS_MINUS.split(cell), ""] for cell in cells]
            centre, error = (cls.of_cells(name, position, [pieces[i] for pieces in parts], mark) for i in (0, 1))
            bad = centre.bad | error.bad | np.array([len(pieces) > 3 for pieces in parts])
            spread = (
                np.where([pieces[1].strip().endswith("%") for pieces in parts], np.abs(centre.values), 1) * error.values
            )
            return cls(name, position, centre.values, bad, cells, errors=spread)
        parsed = {cell: _parse(cell, mark) for cell in set(cells)}
        bad = np.array([parsed[cell][0] is None for cell in cells], dtype=bool)
        values = np.array([parsed[cell][0] for cell in cells], dtype=float)
        return cls(name, position, values, bad, cells, any(clock for _, clock in parsed.values()))

    @property
    def title(self) -> str:
        """Its name, or its place where it has none."""
        return self.name or f"column {self.position + 1}"

    @property
    def title_with_unit(self) -> str:
        """Its name, with any unit that another row or its cells gave."""
        return f"{self.name} ({self.unit})".strip() if self.unit and not unit_in(self.name) else self.name

    @property
    def aliases(self) -> list[str]:
        """The names that further header rows give it, in lower case."""
        return [cell.casefold() for cell in self.above]

    @cached_property
    def key(self) -> str:
        """Its name for matching: lower case, without a unit in brackets."""
        return re.sub(r"\s*[(\[].*[)\]]\s*$", "", self.name).strip().casefold()

    @property
    def numeric(self) -> bool:
        """Whether most of its filled cells are numbers."""
        return bool(np.isfinite(self.values).sum() > self.bad.sum())

    @cached_property
    def first_bad(self) -> int | None:
        """The index of its first unreadable cell."""
        return int(self.bad.argmax()) if self.bad.any() else None

    @property
    def filled(self) -> np.ndarray:
        """Its numbers, without the gaps."""
        return self.values[np.isfinite(self.values)]

    @property
    def whole(self) -> bool:
        """Whether all its numbers are whole."""
        return not self.clock and not (self.filled % 1).any()

    @cached_property
    def levels(self) -> tuple[list[str], np.ndarray]:
        """Its distinct cells as names, empty where missing, and each row's index among them."""
        if self.cells is None:
            distinct, codes = np.unique(self.values, return_inverse=True)
            return ["" if math.isnan(value) else f"{value:.15g}" for value in distinct.tolist()], codes
        names: dict[str, int] = {}
        code = {
            cell: names.setdefault("" if cell in ("nan", "NaN") else tidy_name(cell), len(names))
            for cell in dict.fromkeys(self.cells)
        }
        return list(names), np.array([code[cell] for cell in self.cells])

    def label(self, index: int) -> str:
        """One cell as a name."""
        names, codes = self.levels
        return names[codes[index]]

    def at(self, rows: np.ndarray) -> "Column":
        """These of its rows."""
        cells = None if self.cells is None else [self.cells[row] for row in rows.tolist()]
        errors = None if self.errors is None else self.errors[rows]
        return replace(self, values=self.values[rows], bad=self.bad[rows], cells=cells, errors=errors)

    def with_typed_lengths(self) -> "Column":
        """If its cells are lengths such as "12.5 µm", those numbers, in the first cell's unit. Otherwise itself."""
        if self.cells is None or self.first_bad is None or not _LENGTH.fullmatch(self.cells[self.first_bad].strip()):
            return self
        matches = [_LENGTH.fullmatch(cell.strip()) for cell in self.cells]
        numbers = [match[1] if match else cell for match, cell in zip(matches, self.cells, strict=True)]
        unit = stated_unit(self.name) or next(match[2] for match in matches if match)
        factors = [required_factor(match[2], unit, f"The cells of {self.title!r}") if match else 1 for match in matches]
        parsed = Column.of_cells(self.name, self.position, numbers, "," if "," in "".join(numbers) else ".")
        return replace(self, values=converted(parsed.values, np.array(factors)), bad=parsed.bad, unit=unit)
