"""Read delimited text in whatever encoding and dialect it was saved."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from upde.data.cells import is_missing, is_number
from upde.data.table import Table, from_rows, require_size
from upde.errors import InputError

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/|VALUE|REF|NUM|NAME|[,;\t])|%|//)+\s*")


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
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)


def _delimiter(lines: list[str], source: str) -> str:
    """The delimiter that cuts most lines into the same number of numbers; "" for a single column."""
    sample = lines[:: 1 + len(lines) // 60]
    words = [line for line in lines[:30] if not re.match(r"[\s\"]*[-+−.]?\d", line)]
    if all(is_number(line.strip('" ')) or is_missing(line) for line in sample if line not in words):
        pairs = [line.split(",") for line in sample if line not in words]
        if words and re.search(r"\S,|,\S", words[-1]) and any(len(pair) > 1 for pair in pairs):
            return ","
        if words or all(len(pair) == 1 or '"' in pair[0] for pair in pairs):
            return " " if words and all(len(line.split()) == len(words[-1].split()) > 1 for line in sample) else ""
        if all(len(pair) == 2 and "." not in "".join(pair) for pair in pairs) and len({p[0] for p in pairs}) < len(
            pairs
        ):
            raise InputError(
                f"{source}: is {sample[0]!r} one number with a decimal comma, or two columns? Add a header row, "
                "or say data.decimal=comma for one column and data.decimal=point for two."
            )

    def score(delimiter: str) -> tuple[float, float]:
        rows = [next(_split([line], delimiter), []) for line in sample]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
        split = sum(len(row) > 1 for row in rows) / len(rows)
        if width < 2 or not any(map(is_number, cells)):
            return 0, 0
        return 1, round(split + (agreeing / len(rows) + numbers) / 2, 1) + (delimiter in "\t;|")

    best = max(DELIMITERS, key=score)
    return best if score(best)[0] else ""


def read_text(raw: bytes, source: str, decimal: str | None) -> Table:
    """The table in a text file."""
    text, encoding = decode(raw, source)
    numbered = [(number, line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip()]
    stated = re.fullmatch(r'"?sep=(.)"?\s*', numbered[0][1], re.IGNORECASE) if numbered else None
    numbered = numbered[1:] if stated else numbered
    kept = [
        (number, line.split(" #")[0] if line[0].isdigit() or line[0] == "-" else line)
        for number, line in numbered
        if not _COMMENT.match(line)
    ]
    if not kept:
        raise InputError(f"{source} holds no data.")
    lines = [line for _, line in kept]
    if stated:
        delimiter = stated[1]
    elif decimal and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines[:60]):
        delimiter = "" if decimal == "," else ","
    else:
        delimiter = _delimiter([line for line in lines if line.strip(',;|\t "')] or lines, source)
    require_size(len(lines) * len(next(_split(lines[-1:], delimiter), [])), source)
    above = [_COMMENT.sub("", line, count=1) for number, line in numbered[:200] if number < kept[0][0]]
    reader = _split((line + "\n" for line in lines), delimiter)
    try:
        rows = [(kept[reader.line_num - 1][0], cells) for cells in reader]  # type: ignore[attr-defined]
    except csv.Error as error:
        raise InputError(
            f"{source} cannot be read as a table ({error}). Look for a quote that is not closed."
        ) from None
    comment = next(_split(above[-1:], delimiter), None)
    table = from_rows(source, rows, delimiter=delimiter, decimal=decimal, comment=comment)
    dialect = f"separated by {DELIMITERS.get(delimiter, repr(delimiter))}" if delimiter else "in one column"
    return Table(source, table.columns, table.rows, (f"{source}: {encoding} text, {dialect}.", *table.notes))
