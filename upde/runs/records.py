"""Store upde's frozen records as one .npz file: a JSON description, and the arrays that it names. No code is stored."""

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from upde.data import Observations, Profile
from upde.errors import InputError
from upde.grid import GRIDS, Grid
from upde.inference.result import Ensemble, Estimate, Fitted, FitTest, Modes, Number
from upde.inference.starts import Chunk
from upde.runs.files import read_arrays, write_arrays

FORMAT = 1
RECORDS = {
    kind.__name__: kind for kind in (Observations, Profile, Ensemble, Estimate, FitTest, Fitted, Modes, Number, Chunk)
}


def require_format(version: object, path: Path) -> None:
    """Refuse a format that this upde does not know."""
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, and this upde reads up to format {FORMAT}. Upgrade upde.")
    if version != FORMAT:
        raise InputError(f"{path} was not written by upde: its format is {version!r}.")


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key := str(len(arrays))] = value
        return {"array": key}
    if isinstance(value, Grid):
        return {"grid": value.boundary, "points": value.shape, "period": value.lengths, "origin": value.origins}
    if type(value).__name__ in RECORDS:
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "grid" in value:
        return GRIDS[value["grid"]](value["points"], value["period"], origin=value["origin"])
    items = {key: _decode(item, arrays) for key, item in value["mapping" if "mapping" in value else "fields"].items()}
    return items if "mapping" in value else RECORDS[value["record"]](**items)


def write_record(path: Path, value: Any) -> None:
    """Store records, and mappings and tuples of them."""
    arrays: dict[str, np.ndarray] = {}
    description = json.dumps({"format": FORMAT, "content": _encode(value, arrays)})
    write_arrays(path, arrays | {"description": np.frombuffer(description.encode(), dtype=np.uint8)})


def read_record(path: Path) -> Any:
    """What `write_record` stored. Raises `InputError` for a damaged file or a newer format."""
    try:
        arrays = read_arrays(path)
        description = json.loads(arrays["description"].tobytes())
        require_format(description["format"], path)
        return _decode(description["content"], arrays)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or missing ({error}).") from None
