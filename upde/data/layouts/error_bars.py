"""Columns that say how uncertain another one is, and the noise level that they give."""

import re
from collections.abc import Sequence

import numpy as np

from upde.data.cells import Column

NORMAL_95 = 1.96
"""A 95% interval reaches this many standard deviations to each side."""

_WORDS = {
    "spread": r"sd|s\.d\.?|std|std?[ _.]*dev\.?|standard[ _.]deviation",
    "error": r"se|sem|s\.e\.(m\.)?|std[ _.]*err(or)?|standard[ _.]error|[yu]?err(or)?s?([ _]?bars?)?|sigma|"
    r"uncertainty|(95%? ?)?ci(95)?|±|\+/-",
    "bound": r"(ci|conf|y)?[ _.]?(lower|upper|low|high|lo|hi|lwr|upr|lcl|ucl)",
    "unused": r"y?(min|max)|xerr|var|variance|cv|q[13]|iqr",
    "size": r"n",
}
_KINDS = {
    kind: re.compile(rf"(?:(?P<a>.*)[ _.])??(?:{words})(?:[ _.](?P<b>.*)|(?P<c>\d+))?")
    for kind, words in _WORDS.items()
}
_ORDER = ("bound", "error", "spread", "unused", "size")
_CENTRE = re.compile(r"(?<![a-z])(mean|avg|average|median|y|ci|95%?)(?![a-z])|[ _.]")


def _kind(column: Column) -> tuple[str, str]:
    """What its name makes it, if anything, and the rest of that name."""
    for kind in _ORDER:
        if match := _KINDS[kind].fullmatch(column.key):
            return kind, _CENTRE.sub("", "".join(match[part] or "" for part in "abc"))
    return "", _CENTRE.sub("", column.key)


def is_bar(column: Column) -> bool:
    """Whether its name can mean nothing but an error."""
    return _kind(column)[0] in ("spread", "error")


def owners(values: list[Column]) -> dict[int, list[Column]]:
    """The columns that belong to each column of values, by its position."""
    kinds = [_kind(column) for column in values]
    plain = [(column, stem) for column, (kind, stem) in zip(values, kinds, strict=True) if not kind]
    found: dict[int, list[Column]] = {}
    for column, (kind, stem) in zip(values, kinds, strict=True):
        if kind and (owner := _owner(column, stem, plain, kinds.count((kind, stem)))) is not None:
            found.setdefault(owner.position, []).append(column)
    by_position = {column.position: column for column in values}
    return {place: bars for place, bars in found.items() if _suit(by_position[place], bars)}


def _owner(bar: Column, stem: str, plain: list[tuple[Column, str]], alike: int) -> Column | None:
    """The one column with the same stem. Failing that, the nearest to the left, if every column has such a bar."""
    named = [column for column, its_stem in plain if its_stem == stem]
    if len(named) == 1:
        return named[0]
    left = [column for column, _ in plain if column.position < bar.position]
    return left[-1] if left and (len(plain) == 1 or alike >= len(plain)) else None


def _suit(column: Column, bars: list[Column]) -> bool:
    """Errors are small and not negative, and bounds enclose. Otherwise "SE" and "upper" name places."""
    of_kind = {kind: [bar.values for bar in bars if _kind(bar)[0] == kind] for kind in _WORDS}
    errors = of_kind["spread"] + of_kind["error"]
    limits = of_kind["bound"] or of_kind["unused"]
    if errors:
        return all(not (error < 0).any() and np.nanmean(error) < np.abs(column.filled).max() for error in errors)
    return len(limits) == 2 and not ((limits[0] - column.values) * (limits[1] - column.values) > 0).any()


def noise_level(column: Column, *values: np.ndarray, bars: Sequence[Column] = ()) -> Column | None:
    """From the `values` of its `bars`, or of the errors typed into its cells. One of 0, or none, takes the median."""
    given: dict[str, list[np.ndarray]] = {} if bars else {"error": list(values)}
    for bar, numbers in zip(bars, values, strict=False):
        interval = re.search(r"(?<![a-z])(ci|conf|[lu]cl|lwr|upr)|95", bar.name.casefold())
        given.setdefault(_kind(bar)[0], []).append(numbers / NORMAL_95 if interval else numbers)
    if "error" in given:
        level = given["error"][0]
    elif "spread" in given:
        level = given["spread"][0] / np.sqrt(given.get("size", [np.ones(1)])[0].clip(min=1))
    elif len(given.get("bound", ())) == 2:
        level = np.abs(given["bound"][0] - given["bound"][1]) / 2
    else:
        return None
    if not (positive := level > 0).any():
        return None
    return Column.of_numbers(column.name, column.position, np.where(positive, level, np.median(level[positive])))
