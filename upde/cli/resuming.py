"""Open the cases of a run again. They go on from the data in its folder, unless their input has changed."""

import hashlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, chdir, nullcontext
from pathlib import Path
from typing import Any

from upde.cli.arguments import Arguments
from upde.cli.problems import Case, prepare
from upde.cli.schema import TrainConfig
from upde.data import Observations
from upde.data.sources import find_files
from upde.errors import InputError
from upde.runs.records import read_record
from upde.runs.store import DATA

PATH_KEYS = {"data.path", "W.path", "V.path", "plugin"}


def fingerprints(cases: Mapping[str, Case]) -> dict[str, dict[str, str | None]]:
    """The entries of config.yaml by which `reopen_cases` notices a change of each case's input."""
    return {
        "data_sha256": {name: case.digest for name, case in cases.items()},
        "files_sha256": {name: _hash_data_files(case.config) for name, case in cases.items()},
    }


def reopen_cases(
    folder: Path, stored: Mapping[str, Any], configs: Mapping[str, TrainConfig], arguments: Arguments
) -> dict[str, Case]:
    """The cases of the run whose config.yaml holds `stored`. Raises `InputError` if an input file has changed.

    Relative paths are taken from the directory in which the run began, unless the command gives new ones.
    """
    folder = folder.resolve()
    return {name: _reopen_case(folder, name, stored, config, arguments) for name, config in configs.items()}


def _in_first_directory(stored: Mapping[str, Any], *, unless: bool) -> AbstractContextManager[None]:
    """Work in the directory in which the run began, if that still exists."""
    return nullcontext() if unless or not Path(stored["directory"]).is_dir() else chdir(stored["directory"])


def _reopen_case(folder: Path, name: str, stored: Mapping[str, Any], config: TrainConfig, arguments: Arguments) -> Case:
    """A data file is compared by its bytes, and not read again, since a later reader may take it differently."""
    changed = InputError(f"The data or the plug-in have changed since {folder} began. Choose another `out`.")
    if "data.path" in arguments.keys and config.data.path is not None:
        find_files(config.data.path)  # A mistyped path is refused.

    data = _stored_data(folder / name)
    hash_then = stored.get("files_sha256", {}).get(name)
    with _in_first_directory(stored, unless="data.path" in arguments.keys):
        hash_now = _hash_data_files(config)
    if hash_now is not None and hash_then is not None and hash_now != hash_then:
        raise changed
    if hash_now is not None and hash_then is None and data is not None:
        print("This run has no record of its data file's bytes. It goes on from the copy of the data in its folder.")

    with _in_first_directory(stored, unless=bool(PATH_KEYS & set(arguments.keys))):
        case = prepare(config, arguments.keys, data)
        if case.digest != stored["data_sha256"][name]:
            raise changed
    return case


def _stored_data(folder: Path) -> Observations | None:
    """A case's copy of its data, or None if that is damaged or was never written. The file is then read after all."""
    try:
        return read_record(folder / DATA)
    except InputError:
        return None


def _hash_data_files(config: TrainConfig) -> str | None:
    """The SHA-256 hash of their bytes. It is None if the data are synthetic, or their files are gone."""
    if config.data.path is None:
        return None
    try:
        paths = find_files(config.data.path)
    except InputError:
        return None
    if not all(path.is_file() for path in paths):  # A pipe cannot be read twice.
        return None
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
