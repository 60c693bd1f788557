"""Text for files and for streams that cannot hold every character."""

import codecs
import io
import sys
import unicodedata
from typing import TypeVar

Record = TypeVar("Record")

SPELLED = "upde-spelled"
"""An error handler for encoding: κ becomes kappa, and − becomes a hyphen."""

_SIGNS = {"−": "-", "–": "-", "≈": "~", "≤": "<=", "≥": ">=", "±": "+-", "×": "x", "µ": "u", "∫": "integral of "}
_SIGNS |= {"∞": "infinity", "→": "->", "∗": "*", "‖": "|", "λ": "lambda"}


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if character in _SIGNS:
        return _SIGNS[character]
    if name.startswith("GREEK"):
        return name.split()[-1].capitalize() if character.isupper() else name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).replace("−", "-")
    return plain.encode("ascii", "ignore").decode() or "?"


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED, _spell)


def printable(text: str) -> str:
    """With what the standard output cannot take spelled out, as in a pipe on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELLED).decode(encoding)


def printable_repr(kind: type[Record]) -> type[Record]:
    """For a class that holds sentences. A list or a dictionary prints its items by their repr."""
    plain = kind.__repr__
    kind.__repr__ = lambda self: printable(plain(self))  # type: ignore[method-assign]
    return kind


def spell_out_streams() -> None:
    """For a command: no character makes a print fail, and each line appears at once."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED, line_buffering=True)


def utf8(text: str) -> bytes:
    """A file's name may hold bytes that are no text. Each becomes a question mark."""
    return text.encode(errors="replace")
