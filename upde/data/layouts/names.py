"""The names that people give their columns, and the columns that the user names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from upde.data.cells import Column
from upde.data.table import Table

POSITION = re.compile(
    r"(x|θ|theta|φ|phi|pos(ition)?|angle|direction|bearing|location|distance|bin|cent(re|er)|deg(rees)?|hour)([ _.].*)?"
)
AXES = [re.compile(rf"((pos(ition)?|cent(re|er|roid))[ _.])?{name}([ _.].*)?") for name in "xy"]
EDGES = [
    re.compile(rf"(.*[ _.])?({words})([ _.]edge)?")
    for words in ("from|start|left|low(er)?|min", "to|end|right|high|upper|max")
]
TIME = re.compile(r"(t|time|position_t)([ _/](s|sec|seconds|min|minutes|h|hr|hours|d|days))?")
DENSITY = re.compile(r".*densit.*|state \d.*|gr[ae]y[ _]value")
COUNTS = re.compile(r"(.*[ _])?counts?([ _\d].*)?|n|(n|num|number)([ _]of)?[ _]?cells?([ _\d].*)?")
INDEX = re.compile(r"|unnamed.*|index|idx|row|#|no\.?|\.\.\.1")
GROUP = re.compile(r"profile|group|replicate|rep|series|sample|experiment|condition|id|name")
IDENTITIES = (r"track[ _]?(id|n°|no\.?|nr)", "particle", "track", "tid", r"trackobjects_label.*", "id")
WHEN = re.compile(r"time[ _]?(point|stamp)s?|(elapsed|acquisition)([ _](time|date))?|date([ _]?time)?")


@dataclass(frozen=True)
class Choices:
    """What the user said about the columns."""

    kind: str | None = None
    x: str | None = None
    column: str | Sequence[str] | None = None
    group: str | Sequence[str] | None = None
    condition: str | None = None
    time: str | None = None
    dims: int | None = None
    potential: str | Sequence[str] | None = None
    track: str | None = None
    type: str | None = None
    time_format: str | None = None
    interval: float | None = None
    ignore: str | Sequence[str] | None = None

    @property
    def explained(self) -> list[str]:
        """The names of the columns that sort the rows, or are to be ignored."""
        return [*as_list(self.group), *as_list(self.condition), *as_list(self.type), *as_list(self.ignore)]


def split_list(text: str) -> list[str]:
    """The items of "a,b" or "[a,b]". One in quotes may hold commas."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    items = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,]+))""", inner)
    return ["".join(item).strip() for item in items] or [""]


def as_list(value: Any) -> list[str]:
    """The texts of an option that may be None, one item, a list, or a list in one text."""
    if value is None:
        return []
    return split_list(value) if isinstance(value, str) else [str(item) for item in np.ravel(np.array(value, object))]


def declined(name: object) -> bool:
    """Whether the user said that there is no such column."""
    return name is not None and str(name).casefold() == "none"


def named_column(table: Table, name: str | None, key: str) -> Column | None:
    """The column that `data.key` names, if it names one."""
    return None if name is None or declined(name) else table.column(name, f"data.{key}")


def named_columns(table: Table, names: str | Sequence[str] | None, key: str) -> list[Column]:
    """The columns that `data.key` names."""
    if key == "group" and declined(names):
        return []
    wanted = [names] if isinstance(names, str) and table.find(names) is not None else as_list(names)
    patterns = {name: table.matching(name) for name in wanted if "*" in name}
    return [column for name in wanted for column in patterns.get(name) or [table.column(name, f"data.{key}")]]


def first_named(columns: Sequence[Column], *patterns: str | re.Pattern) -> Column | None:
    """The column with the first of these names that any has."""
    return next(filter(None, (take(list(columns), pattern) for pattern in patterns)), None)


def listed(columns: Sequence[Column]) -> str:
    """Their titles, for a message."""
    return ", ".join(repr(column.title) for column in columns[:10]) + (", …" if columns[10:] else "")


def take(columns: list[Column], pattern: str | re.Pattern) -> Column | None:
    """Remove the first column with such a name from the list, and return it."""
    place = next((i for i, column in enumerate(columns) if re.fullmatch(pattern, column.key)), None)
    return None if place is None else columns.pop(place)


def without(columns: Sequence[Column], *taken: Column | None) -> list[Column]:
    """The columns that are not taken."""
    places = {column.position for column in taken if column is not None}
    return [column for column in columns if column.position not in places]


def is_label(column: Column) -> bool:
    """Whether it names rows. A position stays one however spoilt, so that its first bad cell is reported."""
    if POSITION.fullmatch(column.key) and len(column.filled):
        return False
    if not column.numeric:
        return True
    return bool(GROUP.fullmatch(column.key)) and (column.whole or 4 * len(column.levels[0]) <= len(column.values))
