"""Where data are ambiguous, find all their questions at once, with a command that answers them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from upde.data.layouts.names import as_list
from upde.errors import InputError, Question

Result = TypeVar("Result")


def asking_at_once(attempt: Callable[[Mapping[str, Any]], Result], source: Any, given: Mapping[str, Any]) -> Result:
    """`attempt` with the `given` options. If that asks, each answer uncovers the next question.

    The error ends with a command only if every answer is likely, and the attempt with all of them succeeds.
    """
    asked: list[Question] = []
    answers: dict[str, Any] = {}
    while True:
        try:
            result = attempt({**given, **answers})
        except Question as question:
            asked.append(question)
            extended = _with_answers(answers, question, given)
            if extended == answers:
                raise InputError(_texts(asked)) from None
            answers = extended
        except InputError as error:
            if not asked:
                raise
            guesses = ", ".join(f"{key}={value}" for key, value in answers.items())
            remains = f"\nWith {guesses}, this remains: {error}" if all(question.likely for question in asked) else ""
            raise InputError(_texts(asked) + remains) from None
        else:
            if not asked:
                return result
            if not all(question.likely for question in asked):
                raise InputError(_texts(asked))
            raise Question(_texts(asked), answers, _call(source, {**given, **answers}))


def _with_answers(answers: Mapping[str, Any], question: Question, given: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier answer stands, but the columns to ignore add up."""
    extended = {**question.answers, **answers}
    if "ignore" in question.answers:
        earlier = answers.get("ignore", as_list(given.get("ignore")))
        extended["ignore"] = list(dict.fromkeys([*earlier, *question.answers["ignore"]]))
    return extended


def _texts(questions: list[Question]) -> str:
    return "\n".join(dict.fromkeys(question.text for question in questions))


def _call(source: Any, options: Mapping[str, Any]) -> str:
    first = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "source"
    return f"upde.read({', '.join([first, *(f'{key}={value!r}' for key, value in options.items())])})"
