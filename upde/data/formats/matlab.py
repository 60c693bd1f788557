"""MATLAB's .mat files: version 7.3 is HDF5, and SciPy reads the earlier ones."""

import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from upde.data.formats.arrays import cell_text, chosen_arrays, from_arrays
from upde.data.formats.options import Options
from upde.data.limits import require_unpacked
from upde.data.table import Table
from upde.errors import InputError


@dataclass(frozen=True)
class _Object:
    """A string, a table or another object. A file holds only a handle in its place, which is no data."""

    name: str


def read_matlab(raw: bytes, source: str, options: Options) -> list[Table]:
    """The fields of a struct count as arrays. Structs whose fields have the same names are a table each."""
    load = _hdf5_variables if b"\x89HDF" in (raw[:4], raw[512:516]) else _variables
    variables = dict(_unlisted(load(raw, source, options.sheet)))
    structs = {name: variable for name, variable in variables.items() if isinstance(variable, dict)}
    loose = {name: variable for name, variable in variables.items() if name not in structs}
    fields = [
        name for members in (loose, *structs.values()) for name, value in members.items() if getattr(value, "ndim", 0)
    ]
    if options.sheet in structs:
        return [_table(source, structs[options.sheet], replace(options, sheet=None))]
    if options.sheet in loose or len(set(fields)) == len(fields):
        arrays = {name: value for members in (*structs.values(), loose) for name, value in members.items()}
        chosen_arrays(source, list(arrays | structs), options.sheet)
        return [_table(source, arrays, options)]
    parts = {name: loose | members for name, members in structs.items() if set(members) & set(fields)}
    if all(set(loose) & set(fields) <= set(members) for members in structs.values()) and set(loose) & set(fields):
        parts["variables"] = loose  # They are one more data set, and nothing that the structs share.
    return [replace(_table(f"{source} ({name})", members, options), part=name) for name, members in parts.items()]


def _table(source: str, arrays: dict[str, Any], options: Options) -> Table:
    chosen = {name: arrays[name] for name in chosen_arrays(source, list(arrays), options.sheet)}
    objects = [value.name for value in chosen.values() if isinstance(value, _Object)]
    plain = [("" if options.sheet else name, value) for name, value in chosen.items() if not isinstance(value, _Object)]
    unread = f"MATLAB's tables, strings and other objects are not read: {', '.join(objects)}."
    if objects and not any(getattr(value, "ndim", 0) for _, value in plain):
        raise InputError(f"{source}: {unread} Save the data with writetable, or as plain arrays.")
    table = from_arrays(source, plain, options)
    return replace(table, notes=(*table.notes, unread)) if objects else table


def _unlisted(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The members of an array of structs, and the structs in a struct, become variables of their own."""
    for name, value in variables.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            yield from _unlisted({f"{name} {i}": item for i, item in enumerate(value, 1)})
        elif isinstance(value, dict):
            inner = dict(_unlisted(value))
            yield from ((f"{name}.{key}", item) for key, item in inner.items() if isinstance(item, dict))
            yield name, {key: item for key, item in inner.items() if not isinstance(item, dict)}
        elif not name.startswith("__"):
            yield name, value


def _variables(raw: bytes, source: str, wanted: str | None) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version, varmats_from_mat

    is_version_4 = matfile_version(io.BytesIO(raw))[0] == 0  # It has no compression.
    parts = [] if is_version_4 else varmats_from_mat(io.BytesIO(raw))
    chosen = [(name, part) for name, part in parts if name == wanted] or parts
    require_unpacked(source, sum(_declared_size(part.getvalue()) for _, part in chosen))
    names = [name for name, _ in chosen] if len(chosen) < len(parts) else None
    return _with_objects(loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=names))


def _declared_size(variable: bytes) -> int:
    """The size that a file of one variable declares for it. SciPy gives no way to ask that of a struct or a cell."""
    order: Literal["little", "big"] = "little" if variable[126:128] == b"IM" else "big"
    is_compressed = int.from_bytes(variable[128:132], order) == 15
    tag = zlib.decompressobj().decompress(variable[136:4096], 8) if is_compressed else variable[128:136]
    return int.from_bytes(tag[4:], order)


def _with_objects(value: Any, name: str = "") -> Any:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, dict):
        return {key: _with_objects(member, key) for key, member in value.items()}
    if isinstance(value, MatlabOpaque) and name == "None":  # Older SciPy keeps an object's name in its first field.
        return _Object(cell_text(value.ravel()[0][0]))
    return _Object(name) if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction) else value


def _hdf5_variables(raw: bytes, source: str, wanted: str | None) -> dict[str, Any]:
    import h5py

    spent = 0

    def content(node: Any) -> Any:
        nonlocal spent
        if "MATLAB_object_decode" in node.attrs:
            return _Object(node.name.rpartition("/")[2])
        if isinstance(node, h5py.Group):
            fields = {name: content(item) for name, item in node.items() if not name.startswith("#")}
            listed = fields and all(isinstance(item, list) for item in fields.values())
            if listed and not any("MATLAB_class" in item.attrs for item in node.values()):  # An array of structs.
                return [dict(zip(fields, items, strict=True)) for items in zip(*fields.values(), strict=True)]
            return fields
        require_unpacked(source, spent := spent + node.nbytes)
        array = node[()].T  # MATLAB stores columns first.
        if node.attrs.get("MATLAB_empty"):
            return ""
        if node.attrs.get("MATLAB_class") == b"char":
            return np.squeeze(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        if h5py.check_dtype(ref=node.dtype):
            return [content(node.file[reference]) for reference in array.ravel()]
        return array.squeeze()

    with h5py.File(io.BytesIO(raw)) as file:
        return {wanted: content(file[wanted])} if wanted is not None and wanted in list(file) else content(file)
