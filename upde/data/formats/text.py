"""Read delimited text in whatever encoding and dialect it was saved."""

import codecs
import contextlib
import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from upde.data.cells import is_missing, is_number
from upde.data.formats.sheet import Row, from_rows
from upde.data.table import MAX_ROWS, Table, require_size
from upde.errors import InputError

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HASH = r"#(?!N/A|DIV/|VALUE|REF|NUM|NAME|[,;\t])"
_COMMENT = re.compile(rf"\s*({_HASH}|%|//|```)+\s*")
_AFTER_NUMBERS = re.compile(rf"([-+\d.:eE,;|\s]*\d) +{_HASH}")


def decode(raw: bytes, source: str) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    head = raw[:2000]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif head.count(0) > len(head) / 4:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        candidates = ["utf-8", "windows-1252"]
    for encoding in candidates:
        try:
            text = raw.decode(encoding).replace("\ufeff", "").rstrip("\x00\x1a")
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text[:2000]):
            return text, encoding
    raise InputError(f"{source} is not text in a known encoding. Save it as CSV (UTF-8) or .xlsx.")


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
            raise InputError(
                f"{source}: is {sample[0]!r} one number with a decimal comma, or two columns? Add a header row, "
                "or say data.decimal=comma for one column and data.decimal=point for two."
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


def _lines(text: str, source: str) -> tuple[list[int], list[str], list[str], int]:
    """The row numbers and lines that are not comments, the comments above them, and the count of those among them."""
    numbers: list[int] = []
    lines: list[str] = []
    above, among = [], 0
    for number, line in enumerate(io.StringIO(text.replace("\r\r\n", "\n"), newline=None), 1):
        if comment := _COMMENT.match(line):
            above += [] if lines else [line[comment.end() :].rstrip("\n")]
            among += bool(lines)
        elif line.strip():
            data = _AFTER_NUMBERS.match(line) if "#" in line else None
            numbers.append(number)
            lines.append(data[1] if data else line.rstrip("\n"))
            if len(lines) > MAX_ROWS + 200:  # Titles and the header are not data.
                require_size(0, source, len(lines))
    return numbers, lines, above, among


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
            require_size(size := size + len(cells), source)
    raise InputError(f"{source}, row {numbers[done]} has a quote that is not closed, or a cell that is far too long.")


def read_text(raw: bytes, source: str, decimal: str | None) -> Table:
    """The table in a text file."""
    text, encoding = decode(raw, source)
    numbers, lines, above, comments = _lines(text, source)
    stated = re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.IGNORECASE) if lines else None
    if stated:
        del numbers[0], lines[0]
    if not lines:
        raise InputError(f"{source} holds no data.")
    if stated:
        delimiter = stated[1]
    elif decimal and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines[:60]):
        delimiter = "" if decimal == "," else ","
    else:
        delimiter = _delimiter([line for line in lines if line.strip(',;|\t "')] or lines, source)
    rows = _rows(numbers, lines, delimiter, source)
    del text, numbers, lines  # They take as much memory as the rows.
    comment = tuple(next(_split([line[:100_000] for line in above[-1:]], delimiter), ()))
    table = from_rows(source, rows, delimiter=delimiter, decimal=decimal, comment=comment)
    dialect = f"separated by {DELIMITERS.get(delimiter, repr(delimiter))}" if delimiter else "in one column"
    skipped = [f"Skipped among the data: {comments:,} comment line{'s' * (comments > 1)}."] if comments else []
    return replace(table, notes=(f"{source}: {encoding} text, {dialect}.", *table.notes, *skipped))
