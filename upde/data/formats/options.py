"""What a user may say about a file, before its columns have a meaning."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """The keys of these names. `decimal` is the mark itself. A format may look for further files beside `path`."""

    sheet: str | None = None
    decimal: str | None = None
    dims: int | None = None
    axes: str | None = None
    path: Path | None = None
