"""Where data are ambiguous, find all their questions at once, with a command that answers them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from upde.errors import InputError, Question

Result = TypeVar("Result")


def asking_at_once(attempt: Callable[[Mapping[str, Any]], Result], source: Any, given: Mapping[str, Any]) -> Result:
    """`attempt` with the `given` options. If that asks, each likely answer uncovers the next question."""
    texts: list[str] = []
    answers: dict[str, Any] = {}
    while True:
        try:
            result = attempt({**given, **answers})
        except Question as question:
            texts.append(question.text)
            if new := {key: value for key, value in question.answers.items() if key not in answers}:
                answers |= new
                continue
        except InputError as error:
            if not texts:
                raise
            # The guesses led nowhere, so there is no command that is known to work.
            guesses = ", ".join(f"{key}={value}" for key, value in answers.items())
            raise InputError("\n".join([*texts, f"With {guesses}, this remains: {error}"])) from None
        else:
            if not texts:
                return result
            raise Question("\n".join(texts), answers, _call(source, {**given, **answers}))
        raise InputError("\n".join(dict.fromkeys(texts)))


def _call(source: Any, options: Mapping[str, Any]) -> str:
    first = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "source"
    return f"upde.read({', '.join([first, *(f'{key}={value!r}' for key, value in options.items())])})"
