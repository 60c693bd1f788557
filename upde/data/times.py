"""Times as people write them: durations with a unit, clock times, and dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from upde.errors import InputError

DAY = 24.0
HOURS_IN = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": DAY, "wk": 7 * DAY}
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?|hpf",
    "d": "d|days?|dpf",
    "wk": "wks?|weeks?",
}
_NUMBER = r"-?\d+(?:[.,]\d+)?"
_UNIT = "|".join(_SPELLINGS.values())
_PREFIX = r"(?:t|time)[ =_:]*"
_PART = re.compile(rf"({_NUMBER})[ _]?({_UNIT})(?![a-z]),? ?")
_DIAL = r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
_DATE = r"(\d{4}|\d\d?)[-./](\d\d?)[-./](\d{4}|\d\d?)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_OF_MONTH, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_IN_WORDS = [
    re.compile(rf"{first}[ -]{second},?[ -](?P<year>\d{{4}}|\d\d)\b")
    for first, second in ((_DAY_OF_MONTH, _MONTH), (_MONTH, _DAY_OF_MONTH))
]
_COUNTED = re.compile(rf"(?:(day|week|hour)[ _]?|{_PREFIX})({_NUMBER})")

TIME = rf"{_DATE}(?:[ t]{_DIAL})?|(?:{_PREFIX})?(?:(?:{_PART.pattern})+|{_DIAL})|{_COUNTED.pattern}"
"""Matches a time within a longer name, in lower case."""


@dataclass(frozen=True)
class Times:
    """`values` in a `unit`, if the text names one. They may be times of `day`, or `dated`, with no origin of note."""

    values: np.ndarray
    unit: str = ""
    day: bool = False
    dated: bool = False

    def course(self, places: np.ndarray, where: str, *, ordered: bool = True) -> np.ndarray:
        """The times of one series, which has these `places` of the values, in their order if that means anything."""
        values = self.values[places]
        if self.day:
            return _past_midnight(values, where, ordered)
        return values - values.min() if self.dated else values


def read_times(texts: Sequence[str], where: str) -> Times | None:
    """The times that all of these texts are, or None. Raises `InputError` for dates that can be read two ways."""
    texts = [_with_month_in_digits(" ".join(text.casefold().split())) for text in texts]
    if not texts:
        return None
    if all(re.match(_DATE, text) for text in texts):
        return _dates(texts, where)
    durations = []
    for text in texts:
        if (duration := _duration(text)) is None:
            return None
        durations.append(duration)
    units = {unit for value, unit in durations if value or unit}
    if "" in units:
        return Times(np.array([value for value, _ in durations])) if units == {""} else None
    unit = max(durations, key=lambda duration: abs(duration[0]) * HOURS_IN.get(duration[1], 0))[1]
    values = np.array(
        [value * (HOURS_IN[its_unit] / HOURS_IN[unit]) if its_unit else 0.0 for value, its_unit in durations]
    )
    return Times(values, unit, day=all(re.fullmatch(_DIAL, text) for text in texts) and values.max() < DAY)


def _with_month_in_digits(text: str) -> str:
    for pattern in _IN_WORDS:
        if date := pattern.match(text):
            return f"{date['day']}.{_MONTHS.index(date['month']) + 1}.{date['year']}{text[date.end() :]}"
    return text


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _unit(word: str) -> str:
    return next(unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word))


def _duration(text: str) -> tuple[float, str] | None:
    """The number and its unit. Several parts, as in "1 day, 6:00" or "1h 30min", make hours."""
    if counted := _COUNTED.fullmatch(text):
        return _number(counted[2]), _unit(counted[1]) if counted[1] else ""
    if re.fullmatch(_NUMBER, text):
        return (0.0, "") if _number(text) == 0 else None  # Only zero is the same in every unit.
    rest = re.sub(f"^{_PREFIX}", "", text)
    parts = []
    while part := _PART.match(rest):
        parts.append((_number(part[1]), _unit(part[2])))
        rest = rest[part.end() :]
    if (hours := _dial(rest)) is not None:
        parts.append((hours, "h"))
    elif rest or not parts:
        return None
    return parts[0] if len(parts) == 1 else (sum(value * HOURS_IN[unit] for value, unit in parts), "h")


def _dial(text: str) -> float | None:
    if (dial := re.fullmatch(_DIAL, text)) is None:
        return None
    hour = int(dial[1]) % 12 + 12 * (dial[4] == "p") if dial[4] else int(dial[1])
    return hour + int(dial[2]) / 60 + _number(dial[3] or "0") / 3600


def _dates(texts: list[str], where: str) -> Times | None:
    """In days, or in hours if the time of day differs. Only one order of day and month may make sense of all."""
    readings = [in_order for order in ("dmy", "mdy") if (in_order := _hours(texts, order)) is not None]
    if not readings:
        return None
    dotted = "." in texts[0][:3]  # No country that writes points puts the month first.
    if not dotted and not np.allclose(readings[0], readings[-1]):
        raise InputError(
            f"{where}: does {texts[0]!r} begin with the day or with the month? Write the dates as 2024-03-01."
        )
    hours = readings[0]
    return Times(hours, "h", dated=True) if (hours % DAY).any() else Times(hours / DAY, "d", dated=True)


def _hours(texts: list[str], order: str) -> np.ndarray | None:
    try:
        seconds = np.array([_timestamp(text, order) for text in texts])
    except ValueError:
        return None
    return (seconds - seconds.min()) / 3600


def _timestamp(text: str, order: str) -> float:
    """A time without a zone counts as UTC, so that the result does not depend on the machine."""
    if re.match(r"\d{4}-\d\d-\d\d", text) and not text.endswith("m"):
        moment = datetime.fromisoformat(text.upper())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    date = re.match(rf"{_DATE}[ t,]*", text)
    assert date is not None
    parts = dict(zip("ymd" if len(date[1]) == 4 else order, map(int, date.groups()), strict=True))
    if (hours := _dial(text[date.end() :] or "0:00")) is None:
        raise ValueError(text)
    year = parts["y"] + 2000 * (parts["y"] < 100)
    return datetime(year, parts["m"], parts["d"], tzinfo=UTC).timestamp() + 3600 * hours


def _past_midnight(hours: np.ndarray, where: str, ordered: bool) -> np.ndarray:
    """A clock that goes back has passed midnight, if that takes at most half a day."""
    steps = np.diff(hours)
    if ordered and (steps >= 0).all():
        return hours
    if ordered and (steps[steps < 0] <= -DAY / 2).all():
        return hours + DAY * np.r_[0, np.cumsum(steps < 0)]
    if np.diff(np.sort(hours)).max() > DAY - np.ptp(hours):
        raise InputError(
            f"{where}: these clock times are out of order, and may pass midnight. Sort the rows, or add the dates."
        )
    return hours
