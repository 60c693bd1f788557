"""Tell comments in a text file from rows whose label merely begins like one."""

import re
from collections.abc import Callable, Iterable
from itertools import islice

from upde.data.cells import is_number

Lines = dict[int, str]
"""Lines by their numbers in the file."""

_HASH = r"#(?!N/A|DIV/|VALUE|REF|NUM|NAME|[,;\t])"
_COMMENT = re.compile(rf"\s*({_HASH}|%|//|```)+\s*")
_AFTER_NUMBERS = re.compile(rf"([-+\d.:eE,;|\s]*\d) +{_HASH}")
_LABEL = re.compile(r"# ?\d+[a-z]?([ _-].*)?|%.*", re.IGNORECASE)


def separate_comments(every: Iterable[str]) -> tuple[Lines, Lines]:
    """The lines that hold something, and those that begin like a comment."""
    lines, comments = {}, {}
    for number, line in enumerate(every, 1):
        if _COMMENT.match(line):
            comments[number] = line
        elif line.strip():
            data = _AFTER_NUMBERS.match(line) if "#" in line else None
            lines[number] = data[1] if data else line
    return lines, comments


def with_labelled_rows(
    lines: Lines, comments: Lines, cells: Callable[[str], list[str]]
) -> tuple[Lines, str, list[str], tuple[int, ...]]:
    """The lines and the "comments" that look like rows, the last comment above them, notes, and the doubtful rows."""
    first = next(iter(lines))
    typical = cells(next(islice(lines.values(), len(lines) // 2, None)))
    rows = {number: fields for number, line in comments.items() if _like_row(fields := cells(line), typical)}
    labels = {cells(line)[0].strip() for line in lines.values()} if rows else set()
    # Neither a row of numbers, nor one more row of a profile that is there, has a label of its own.
    if len(lines) > 1 and typical and is_number(typical[0]):
        rows = {}
    named = {number: fields[0].strip() for number, fields in rows.items() if _bare(fields[0]) not in labels}
    doubtful = tuple(number for number, label in named.items() if number > first and not _LABEL.fullmatch(label))
    labelled = [number for number, label in named.items() if _LABEL.fullmatch(label)]
    kept = {number: comments[number] for number in (*labelled, *doubtful)}
    first = min([first, *kept])
    above = [line for number, line in comments.items() if number < first]
    among = len(comments) - len(above) - len(kept)
    notes = [f"Skipped among the data: {among:,} comment line{'s' * (among > 1)}."] if among else []
    return dict(sorted((lines | kept).items())) if kept else lines, _bare(above[-1]) if above else "", notes, doubtful


def _bare(line: str) -> str:
    return _COMMENT.sub("", line, count=1).strip(" ")


def _like_row(cells: list[str], row: list[str]) -> bool:
    """As wide as a row of the table, with numbers wherever that has them."""
    if len(cells) != len(row) or not any(map(is_number, cells[1:])):
        return False
    return sum(map(is_number, cells[1:])) >= sum(map(is_number, row[1:])) / 2
