"""Read delimited text in whatever encoding and dialect it was saved."""

import contextlib
import csv
import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from upde.data import limits
from upde.data.cells import is_missing, is_number
from upde.data.formats.arrays import as_image
from upde.data.formats.comments import separate_comments, with_labelled_rows
from upde.data.formats.options import Options
from upde.data.formats.sheet import Row, from_rows
from upde.data.table import Table
from upde.errors import InputError, Question

_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")

TITLE_ROWS = 200
"""So many rows above the data do not count towards the limit."""

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _require_short_lines(raw: bytes, source: str) -> None:
    start = 0
    while len(raw) - start > limits.MAX_LINE_BYTES:
        end = start + limits.MAX_LINE_BYTES
        if not (start := max(raw.rfind(b"\n", start, end), raw.rfind(b"\r", start, end)) + 1):
            raise InputError(f"{source} has a line of over {limits.MAX_LINE_BYTES:,} bytes, which is the limit.")


def approximate_shape(raw: bytes) -> tuple[int, int]:
    """The rows and the columns of a text file, from its line ends and its middle line. Neither is overstated."""
    lines = max(raw.count(b"\n"), raw.count(b"\r") // 2) - TITLE_ROWS
    if lines <= 0:
        return 0, 0
    middle = raw[len(raw) // 2 :][: 2 * limits.MAX_LINE_BYTES].splitlines()[1:2] or [b""]
    line = re.sub(rb'"[^"]*"', b"x", middle[0])
    delimiter = next((mark for mark in (b"\t", b";", b"|", b",") if mark in line), None)
    return lines, len(line.split(delimiter))


def _decoded_lines(raw: bytes, source: str) -> tuple[list[str], str]:
    """The lines, and the name of their encoding."""
    from bs4 import UnicodeDammit

    _require_short_lines(raw, source)
    decoded = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252"])
    text = (decoded.unicode_markup or "").replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if _CONTROL_CHARACTER.search(text[:2000]):
        raise InputError(f"{source} is not text. If it is a workbook or an image, give it the suffix of one.")
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return lines, str(decoded.original_encoding)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        lines = (re.sub(r" (?=[(\[])", "\xa0", line.strip().replace("\t", " ")) for line in lines)
    return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)


def _delimiter(lines: list[str], source: str) -> str:
    """The delimiter that cuts most lines into the same number of numbers; "" for a single column."""
    sample = [line[:20_000] for line in lines[:: 1 + len(lines) // 60]]  # csv refuses very long cells.
    words = [line for line in lines[:30] if not re.match(r"[\s\"]*[-+−.]?\d", line)]
    data = [line for line in sample if line not in words]
    if data and all(is_number(line.strip('" ')) or is_missing(line) for line in data):
        pairs = [line.split(",") for line in data]
        if words and re.search(r"\S,|,\S", words[-1]) and any(len(pair) > 1 for pair in pairs):
            return ","
        if words or all(len(pair) == 1 or '"' in pair[0] for pair in pairs):
            return " " if words and all(len(line.split()) == len(words[-1].split()) > 1 for line in sample) else ""
        repeating = len({pair[0] for pair in pairs}) < len(pairs)
        if repeating and all(len(pair) == 2 and "." not in "".join(pair) for pair in pairs):
            raise Question(
                f"{source}: is {sample[0]!r} one number with a decimal comma, or two columns? Add a header row, "
                "or say data.decimal=comma for one column and data.decimal=point for two.",
                {"decimal": "comma"},
            )

    def score(delimiter: str) -> tuple[float, float]:
        rows = [next(_split([line], delimiter), []) for line in sample]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in cells) / max(len(cells), 1)
        split = sum(len(row) > 1 for row in rows) / len(rows)
        if width < 2 or not any(map(is_number, cells)):
            return 0, 0
        return 1, round(split + (agreeing / len(rows) + numbers) / 2, 1) + (delimiter in "\t;|")

    best = max(DELIMITERS, key=score)
    return best if score(best)[0] else ""


def _rows(numbers: list[int], lines: list[str], delimiter: str, source: str) -> list[Row]:
    # The extra line becomes a row of its own, unless an open quote swallows it.
    reader = _split((line + "\n" for line in chain(lines, ["end"])), delimiter)
    rows: list[Row] = []
    done = size = 0
    shared = functools.lru_cache(maxsize=1 << 15)(str)  # Long tables repeat most cells, so keep one copy of each.
    with contextlib.suppress(csv.Error):
        for cells in reader:
            if done == len(lines):
                return rows
            if reader.line_num > len(lines):  # type: ignore[attr-defined]
                break
            rows.append((numbers[done], tuple(map(shared, cells))))
            done = reader.line_num  # type: ignore[attr-defined]
            if (size := size + len(cells)) > limits.MAX_CELLS:
                limits.require_size(source, cells=size)
    raise InputError(f"{source}, row {numbers[done]} has a quote that is not closed, or a cell that is far too long.")


def read_text(raw: bytes, source: str, options: Options) -> list[Table]:
    """The table in a text file."""
    every, encoding = _decoded_lines(raw, source)
    lines, comments = separate_comments(every)
    first = next(iter(lines), 0)
    stated = re.fullmatch(r'"?sep=([^"])"?\s*', lines.get(first, ""), re.IGNORECASE)
    if stated:
        del lines[first]
    if not lines:
        raise InputError(f"{source} holds no data.")
    sample = list((lines if len(lines) > 1 else lines | comments).values())
    delimiter = stated[1] if stated else _chosen_delimiter(sample, source, options.decimal)

    def cells(line: str) -> list[str]:
        return next(_split([line[:100_000]], delimiter), [])

    lines, above, notes, commented = with_labelled_rows(lines, comments, cells)
    rows = _rows(list(lines), list(lines.values()), delimiter, source)
    del every, lines, sample  # They take as much memory as the rows.
    table = from_rows(source, rows, delimiter=delimiter, decimal=options.decimal, comment=tuple(cells(above)))
    dialect = f"separated by {DELIMITERS.get(delimiter, repr(delimiter))}" if delimiter else "in one column"
    described = (f"{source}: {encoding} text, {dialect}.", *table.notes, *notes)
    return [as_image(replace(table, notes=described, commented=commented), options)]


def _chosen_delimiter(lines: list[str], source: str, decimal: str | None) -> str:
    if decimal and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines[:60]):
        return "" if decimal == "," else ","
    return _delimiter([line for line in lines if line.strip(',;|\t "')] or lines, source)
