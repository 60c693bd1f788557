"""Carry a user's text through Hydra and OmegaConf unchanged."""

import re
from collections.abc import Mapping
from typing import Any

_HIDE = {ord(character): 0xF0000 + ord(character) for character in "$\\'?"}
"""Hydra expands or escapes these even in quotes, so text passes through it with private-use stand-ins for them."""

_SHOW = {stand_in: code for code, stand_in in _HIDE.items()}


def _translated(value: Any, table: dict[int, int]) -> Any:
    """Nested settings with each text translated."""
    if isinstance(value, Mapping):
        return {key: _translated(item, table) for key, item in value.items()}
    if isinstance(value, list):
        return [_translated(item, table) for item in value]
    return value.translate(table) if isinstance(value, str) else value


def hidden(value: Any) -> Any:
    """Settings that OmegaConf will leave alone."""
    return _translated(value, _HIDE)


def shown(value: Any) -> Any:
    """The inverse of `hidden`."""
    return _translated(value, _SHOW)


def hidden_key(name: str) -> str:
    """A column's name as a key, in which Hydra takes only ASCII letters and digits: "Cell type" is Cell_x20_type."""
    return re.sub(r"[^A-Za-z0-9_]|^\d|_(?=x[0-9a-f]+_)", lambda match: f"_x{ord(match[0]):x}_", name)


def shown_key(key: str) -> str:
    """The inverse of `hidden_key`."""
    return re.sub(r"_x([0-9a-f]+)_", lambda match: chr(int(match[1], 16)), key)
