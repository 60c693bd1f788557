"""Own a run folder: create it, lock it, and read its config."""

import errno
import os
import platform
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from upde import __version__
from upde.errors import InputError
from upde.runs.files import PARTIAL, write_bytes
from upde.runs.records import FORMAT, require_format

CONFIG, LOCK = "config.yaml", ".lock"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, 524)
"""What NFS and Lustre say where they are mounted without locks. A marker file is no substitute: it outlives a kill."""


def _holds_anything(folder: Path) -> bool:
    return any(path.name != LOCK and path.suffix != PARTIAL for path in folder.iterdir())


def _was_trained(folder: Path) -> bool:
    try:
        return "cases" in read_config(folder)
    except InputError:
        return False


def require_free(folder: Path, *, resumable: bool = False) -> None:
    """Refuse a place where a new run would overwrite something. A command that is `resumable` has the key resume."""
    if (folder / CONFIG).exists():
        advice = "go on with it by resume=true" if resumable and _was_trained(folder) else "delete that folder"
        raise InputError(f"{folder} already holds a run. Choose another `out`, or {advice}.")
    if folder.exists() and (not folder.is_dir() or _holds_anything(folder)):
        raise InputError(f"{folder} exists and is not an empty folder. Choose another `out`.")


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Hold a folder against other processes. The system frees the lock however this one ends."""
    if not os.access(folder, os.W_OK):
        copy = "Copy the folder that `out` names to a place where you can write, make it writable, and name the copy"
        raise InputError(f"{folder} is read-only. {copy if (folder / CONFIG).exists() else 'Choose another `out`'}.")
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusively(folder, timeout=0))
        except Timeout:
            raise InputError(f"Another process is working in {folder}. Wait for it, or choose another `out`.") from None
        for leftover in folder.glob(f"**/.*{PARTIAL}"):
            leftover.unlink(missing_ok=True)
        yield folder


@contextmanager
def exclusively(folder: Path, *, timeout: float = -1) -> Iterator[None]:
    """Wait for a folder's lock, by default without end. A file system without locks does not stop the work."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK, timeout=timeout, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            print(f"Warning: this file system has no locks. Let only one process work in {folder}.")
        yield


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
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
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
