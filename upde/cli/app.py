"""Run a command, and turn its outcome into one message and an exit status."""

import os
import re
import shlex
import signal
import sys
from typing import Any

from upde.cli.arguments import members, parse, without_keys
from upde.cli.outcomes import EXPECTED, described
from upde.errors import InputError, Question
from upde.text import spell_out_streams


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def run(name: str, schema: type, module: str, usage: str) -> int:
    """Run the function `name` of `module`. The exit status is 0 when done, 2 for refused input, and 1 otherwise."""
    signal.signal(signal.SIGTERM, _interrupt)
    os.environ.pop("MPLBACKEND", None)  # No window is opened, and a notebook's backend may not be installed here.
    spell_out_streams()
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(usage, *([f"Experiments: {', '.join(members('experiment'))}"] if name == "train" else []), sep="\n")
        return 0
    typed = sys.argv[1:]
    try:
        arguments = parse(typed, schema)
        from upde.cli.launch import launch

        launch(name, schema, module, arguments)
    except Question as question:
        return _fail(_for_the_shell(question, name, typed), 2)
    except InputError as error:
        return _fail(_with_typed_numbers(described(error), typed), 2)
    except EXPECTED as error:
        return _fail(described(error), 1)
    return 0


def _with_typed_numbers(message: str, typed: list[str]) -> str:
    """A number may have changed its form on the way, as 1e6 does to 1000000."""
    for key, _, value in (word.partition("=") for word in typed):
        named = re.search(rf"\b{re.escape(key)}\b", message)
        if named and re.fullmatch(r"[-+\d.,e_\[\]]{1,40}", value) and value not in message:
            message += f" You typed {key}={value}."
    return message


def _for_the_shell(question: Question, name: str, typed: list[str]) -> str:
    """It ends with the command as typed, and the answers. Only upde.train has keys for the reader."""
    if name != "train":
        return question.text
    answers = {
        f"{'grid' if key in ('dims', 'boundary', 'extent', 'geometry') else 'data'}.{key}": value
        for key, value in question.answers.items()
    }
    words = without_keys(typed, answers)
    words += [f"{key}={_as_typed(answer)}" for key, answer in answers.items()]
    return str(Question(question.text, command=shlex.join(["python", "-m", "upde.train", *words])))


def _as_typed(answer: Any) -> str:
    """In a list, a name with a comma needs quotes."""
    if not isinstance(answer, list):
        return str(answer)
    items = (f'"{item}"' if re.search(r"[,'\[\]]", str(item)) else str(item) for item in answer)
    return f"[{','.join(items)}]"


def _fail(message: str, status: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return status
