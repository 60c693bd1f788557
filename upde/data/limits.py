"""How much the reader takes, from all files together."""

from upde.errors import InputError

MAX_BYTES = 200_000_000
"""Of all files together, and of the arrays or the text that they unpack to."""

MAX_XML_BYTES = 300_000_000
"""A workbook spells each cell out in 30 to 60 bytes. So one with too many cells is refused by its directory alone."""

MAX_LINE_BYTES = 2_000_000
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2_000_000, 20_000, 10_000_000
MAX_PROFILES = 5_000


def require_size(source: str, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table past the limits."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{source} has {count:,} {what} or more, and the limit is {limit:,} {what}. Bin or thin the data."
            )


def require_unpacked(source: str, size: int, limit: int | None = None) -> None:
    """Refuse a file that unpacks to too many bytes."""
    if size > (limit := limit or MAX_BYTES):
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB or more, and the limit is {limit / 1e6:.0f} MB. "
            "Save the data to be fitted in a file of their own."
        )


def require_few_profiles(count: int) -> None:
    """Refuse more profiles than the limit."""
    if count > MAX_PROFILES:
        raise InputError(f"The data hold {count:,} profiles or more, and the limit is {MAX_PROFILES:,}.")
