"""The exceptions and the warning that upde raises on purpose."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Input that upde refuses. The message names the cause and the fix."""


class Question(InputError):
    """An ambiguity. `answers` are arguments of `read` that settle it.

    They are suggested to the user only if the data make them `likely`. Otherwise they just uncover the next question.
    """

    def __init__(
        self, text: str, answers: Mapping[str, Any] | None = None, command: str = "", *, likely: bool = False
    ) -> None:
        lead = "\nThis assumes the likeliest reading. Change what does not hold:\n  " * bool(command)
        super().__init__(text + lead + command)
        self.text = text
        self.answers = dict(answers or {})
        self.likely = likely


class UnknownName(InputError, KeyError):
    """A name that is not among some results."""

    __str__ = InputError.__str__  # A KeyError would put its message in quotes.


class ConvergenceError(RuntimeError):
    """A computation that found no answer. The message gives advice."""


class WorkerError(RuntimeError):
    """A worker process or a cluster job died."""


class AccuracyWarning(UserWarning):
    """A result that was computed, but deserves less trust than usual."""


def as_typed(number: float) -> str:
    """With every digit, and as a user would write it: 300000 and 1e30."""
    return repr(float(number)).removesuffix(".0").replace("e+", "e")


def require_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, Real) or not math.isfinite(value) or float(value) <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_count(name: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def require_seed(name: str, value: object) -> None:
    """Refuse what cannot seed a generator."""
    require_count(name, value, 0, 2**63 - 1)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse anything but one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
