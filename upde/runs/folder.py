"""Own a run folder: create it, lock it, and keep the finished chunks of an ensemble in it."""

import platform
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from upde import __version__
from upde.errors import InputError
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.runs.files import PARTIAL, write_bytes
from upde.runs.records import FORMAT, read_record, require_format, write_record

CONFIG, LOCK = "config.yaml", ".lock"


def _holds_anything(folder: Path) -> bool:
    return any(path.name != LOCK and path.suffix != PARTIAL for path in folder.iterdir())


def require_free(folder: Path) -> None:
    """Refuse a place where a new run would overwrite something."""
    if (folder / CONFIG).exists():
        raise InputError(f"{folder} already holds a run. Choose another `out`, or go on with it by resume=true.")
    if folder.exists() and (not folder.is_dir() or _holds_anything(folder)):
        raise InputError(f"{folder} exists and is not an empty folder. Choose another `out`.")


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Hold a folder against other processes. The system frees the lock however this one ends."""
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another process is working in {folder}. Wait for it, or choose another `out`.") from None
    try:
        for leftover in folder.glob(f"**/.*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        yield folder
    finally:
        lock.release()


@contextmanager
def claim(folder: Path, config: Mapping[str, Any]) -> Iterator[Path]:
    """Make and lock the folder of a new run. It appears with its config in it, so it can always be resumed."""
    require_free(folder)
    versions = {"upde": __version__, "python": platform.python_version()} | {
        n: version(n) for n in ("torch", "numpy", "scipy")
    }
    header = {"format": FORMAT, "id": uuid.uuid4().hex, "versions": versions}
    content = yaml.safe_dump(header | dict(config), allow_unicode=True, sort_keys=False).encode()
    if not folder.exists():
        draft = folder.with_name(f".{header['id']}{PARTIAL}")
        try:
            write_bytes(draft / CONFIG, content)
            with suppress(OSError):  # Another process came first, which the lock or the config shows below.
                draft.rename(folder)
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}. Choose another `out`.") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    with locked(folder):
        if not (folder / CONFIG).exists() or (folder / CONFIG).read_bytes() != content:
            require_free(folder)
            write_bytes(folder / CONFIG, content)
        yield folder


def read_config(folder: Path) -> dict[str, Any]:
    """A run's stored config, as plain data."""
    try:
        config = yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8"))
        require_format(config["format"], folder)
    except InputError:
        raise
    except (OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
        raise InputError(f"{folder} holds no run to resume: its {CONFIG} is missing or damaged.") from None
    return config


class Checkpoints:
    """The finished chunks of one ensemble, a file each."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder / "checkpoints", plan

    def path(self, index: int) -> Path:
        """Where a chunk is kept. The name says which starts it holds."""
        members = self.plan.members(index)
        return self.folder / f"starts-{members[0]:05d}-{members[-1]:05d}.npz"

    def keep(self, chunk: Chunk) -> None:
        """Store a finished chunk."""
        write_record(self.path(chunk.index), chunk)

    def read(self, index: int) -> Chunk | None:
        """A chunk, or None if it must be run: a damaged file counts as absent, and so does another method's."""
        try:
            chunk = read_record(self.path(index))
        except InputError:
            return None
        return chunk if chunk.method == self.plan.method else None

    def finished(self) -> list[Chunk]:
        """All chunks that need not be run again."""
        return [chunk for index in range(self.plan.chunks) if (chunk := self.read(index)) is not None]
