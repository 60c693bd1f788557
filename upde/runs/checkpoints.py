"""What a run keeps on its way: the stages of a search, and the finished chunks of an ensemble."""

import shutil
from pathlib import Path

from upde.errors import InputError
from upde.inference.checkpoints import Stored
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.runs.records import read_record, write_record


class FinishedChunks:
    """The finished chunks of one ensemble, a file each."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder = folder / "checkpoints"
        self.plan = plan

    def path(self, index: int) -> Path:
        """Where a chunk is kept. The name says which starts it holds."""
        members = self.plan.members(index)
        return self.folder / f"starts-{members[0]:05d}-{members[-1]:05d}.npz"

    def keep(self, chunk: Chunk) -> None:
        """Store a finished chunk."""
        write_record(self.path(chunk.index), chunk)

    def read(self, index: int) -> Chunk | None:
        """A chunk, or None if it must be run: a damaged file counts as absent, as does one of another kind of fit."""
        try:
            chunk = read_record(self.path(index))
        except InputError:
            return None
        return chunk if (chunk.method, chunk.held) == (self.plan.method, self.plan.held) else None

    def finished(self) -> list[Chunk]:
        """All chunks that need not be run again."""
        return [chunk for index in range(self.plan.chunks) if (chunk := self.read(index)) is not None]


class Stages:
    """A run's `StageStore`: a file for each stage, and a folder for the parts of an unfinished one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "stages-7"
        """A search whose stages come to mean something else takes the next number, and so begins afresh."""

    def read(self, name: tuple[str, ...]) -> Stored | None:
        """A damaged file counts as absent."""
        try:
            return read_record(self.folder.joinpath(*name).with_suffix(".npz"))
        except InputError:
            return None

    def keep(self, name: tuple[str, ...], result: Stored) -> None:
        parts = self.folder.joinpath(*name)
        write_record(parts.with_suffix(".npz"), result)
        shutil.rmtree(parts, ignore_errors=True)
