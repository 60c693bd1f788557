"""The numbers that an equation sees: each term's table, and the time."""

from collections.abc import Mapping

from torch import Tensor

Tables = Mapping[str, Tensor]
"""Each term's table by name. Leading batch dimensions broadcast against the state's."""

TIME = "time."
"""The key of the time, whose table is like a scalar's. No term's name has a dot."""


def at_time(tables: Tables, time: Tensor) -> Tables:
    """The same tables at this time."""
    return {**tables, TIME: time}
