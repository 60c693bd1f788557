"""Times as people write them: durations with a unit, clock times, and dates, which dateutil parses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from upde.data.units import required_factor
from upde.errors import InputError, Question

DAY = 24.0
TIME_FORMATS = ("number", "hhmm", "mm:ss", "day_first", "month_first")
"""The answers to a time with two readings."""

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
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATED = re.compile(rf"{_DATE}|(?:\d\d?[a-z.]*[ -]{_MONTH}|{_MONTH}[ -]\d\d?[a-z]*),?[ -]\d\d")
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


def read_times(texts: Sequence[str], where: str, form: str | None = None) -> Times | None:
    """The times that all of these texts are, or None. Dates with two readings are a `Question`, without a `form`."""
    texts = [" ".join(text.casefold().split()) for text in texts]
    if not texts:
        return None
    if all(_DATED.match(text) for text in texts):
        return _dates(texts, where, form)
    if form == "mm:ss" and all(re.fullmatch(r"\d+:[0-5]\d(?:[.,]\d+)?", text) for text in texts):
        pairs = (text.split(":") for text in texts)
        return Times(np.array([int(minutes) + _number(seconds) / 60 for minutes, seconds in pairs]), "min")
    durations = []
    for text in texts:
        if (duration := _duration(text)) is None:
            return None
        durations.append(duration)
    units = {unit for value, unit in durations if value or unit}
    if "" in units or not units:
        return Times(np.array([value for value, _ in durations])) if units == {""} else None
    some = min(units)
    longest = max((pair for pair in durations if pair[1]), key=lambda pair: abs(_converted(pair[0], pair[1], some)))[1]
    values = np.array([_converted(value, unit or longest, longest) for value, unit in durations])
    return Times(values, longest, day=all(re.fullmatch(_DIAL, text) for text in texts) and values.max() < DAY)


def is_date(text: str) -> bool:
    """Whether it begins with a date."""
    return bool(_DATED.match(text.casefold()))


def with_separators(texts: list[str], where: str, form: str | None) -> list[str] | None:
    """Dates or clock times for digits such as 20240301 or 0930. It is None for plain numbers.

    0930, 1000 and 1030 are a `Question`. So are 930, 1000 and 1030, which only a clock spaces evenly.
    """
    if form == "number" or not all(text.isascii() and text.isdigit() for text in texts):
        return None
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", text) for text in texts):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if not all(re.fullmatch(r"([01]?\d|2[0-3])[0-5]\d", text) for text in texts):
        return None
    if form == "hhmm":
        return [f"{text[:-2]}:{text[-2:]}" for text in texts]
    numbers = np.sort([int(text) for text in texts])
    steps, minutes = np.diff(numbers), np.diff(numbers // 100 * 60 + numbers % 100)
    padded = any(text.startswith("0") for text in texts)
    if (steps != minutes).any() and (padded or np.ptp(minutes) == 0 < np.ptp(steps)):
        raise Question(
            f"{where}: is {texts[0]!r} a number (data.time_format=number), or a clock time (data.time_format=hhmm)?",
            {"time_format": "hhmm"},
        )
    return None


def _converted(value: float, unit: str, target: str) -> float:
    return value * required_factor(unit, target, "Times")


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
    rest = re.sub(r"(?<=h)( ?\d+ ?)m(?![a-z])", r"\1min", rest)  # After hours, m is no metre: 00d12h30m.
    parts = []
    while part := _PART.match(rest):
        parts.append((_number(part[1]), _unit(part[2])))
        rest = rest[part.end() :]
    if (hours := _dial(rest)) is not None:
        parts.append((hours, "h"))
    elif rest or not parts:
        return None
    return parts[0] if len(parts) == 1 else (sum(_converted(value, unit, "h") for value, unit in parts), "h")


def _dial(text: str) -> float | None:
    if (dial := re.fullmatch(_DIAL, text)) is None:
        return None
    hour = int(dial[1]) % 12 + 12 * (dial[4] == "p") if dial[4] else int(dial[1])
    return hour + int(dial[2]) / 60 + _number(dial[3] or "0") / 3600


def _dates(texts: list[str], where: str, form: str | None) -> Times | None:
    """In days, or in hours if the time of day differs. Only one order of day and month may make sense of all."""
    orders = [form] if form in ("day_first", "month_first") else ["day_first", "month_first"]
    readings = [hours for order in orders if (hours := _hours_since_first(texts, order)) is not None]
    if not readings:
        return None
    dotted = "." in texts[0][:3]  # No country that writes points puts the month first.
    if not dotted and not np.allclose(readings[0], readings[-1]):
        raise Question(
            f"{where}: does {texts[0]!r} begin with the day or with the month? "
            "Set data.time_format=day_first or data.time_format=month_first.",
            {"time_format": "day_first"},
        )
    hours = readings[0]
    return Times(hours, "h", dated=True) if (hours % DAY).any() else Times(hours / DAY, "d", dated=True)


def _hours_since_first(texts: list[str], order: str) -> np.ndarray | None:
    """None if some text is no date in this order. A time without a zone counts as UTC, on any machine."""
    from dateutil.parser import parse

    seconds = []
    for text in texts:
        either = re.match(r"(\d\d?)[-./]\d", text)
        try:
            moment = parse(text.upper(), dayfirst=bool(either) and order == "day_first")
        except (ValueError, OverflowError):
            return None
        if either and int(either[1]) != (moment.day if order == "day_first" else moment.month):
            return None  # dateutil has fallen back on the other order.
        seconds.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return (np.array(seconds) - min(seconds)) / 3600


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
