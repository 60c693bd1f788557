"""MATLAB's .mat files: version 7.3 is HDF5, and SciPy reads the earlier ones."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from upde.data.formats.arrays import chosen_arrays, from_arrays
from upde.data.formats.options import Options
from upde.data.limits import require_unpacked
from upde.data.table import Table

HEADER_BYTES, COMPRESSED = 128, 15
"""The length of the file's header, and the type of a compressed variable."""

_HDF5 = b"\x89HDF"


def read_matlab(raw: bytes, source: str, options: Options) -> list[Table]:
    """The fields of a struct count as arrays. Structs whose fields have the same names are a table each."""
    load = _hdf5_variables if _HDF5 in (raw[:4], raw[512:516]) else _variables
    variables = dict(_unlisted(load(raw, source, options.sheet)))
    structs = {name: variable for name, variable in variables.items() if isinstance(variable, dict)}
    loose = {name: variable for name, variable in variables.items() if name not in structs}
    fields = [
        name for members in (loose, *structs.values()) for name, value in members.items() if getattr(value, "ndim", 0)
    ]
    if options.sheet in structs:
        return [from_arrays(source, list(structs[options.sheet].items()), options)]
    if options.sheet in loose or len(set(fields)) == len(fields):
        arrays = {name: value for members in (*structs.values(), loose) for name, value in members.items()}
        chosen_arrays(source, list(arrays | structs), options.sheet)
        return [_table(source, arrays, options)]
    parts = {name: loose | members for name, members in structs.items() if set(members) & set(fields)}
    if all(set(loose) & set(fields) <= set(members) for members in structs.values()) and set(loose) & set(fields):
        parts["variables"] = loose  # They are one more data set, and nothing that the structs share.
    return [replace(_table(f"{source} ({name})", members, options), part=name) for name, members in parts.items()]


def _table(source: str, arrays: dict[str, Any], options: Options) -> Table:
    names = chosen_arrays(source, list(arrays), options.sheet)
    return from_arrays(source, [("" if options.sheet else name, arrays[name]) for name in names], options)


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
    from scipy.io.matlab import varmats_from_mat

    require_unpacked(source, sum(_unpacked_sizes(raw)) if wanted is None else 0)
    if wanted is not None and raw[126:128] in (b"IM", b"MI"):
        names = [name for name, _ in varmats_from_mat(io.BytesIO(raw))]
        sizes = dict(zip(names, _unpacked_sizes(raw), strict=True))
        require_unpacked(source, sizes.get(wanted, sum(sizes.values())))
        return loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=[wanted] if wanted in names else None)
    return loadmat(io.BytesIO(raw), simplify_cells=True)


def _unpacked_sizes(raw: bytes) -> Iterator[int]:
    """Each variable begins with its type and size. A compressed one holds those of its content first."""
    tag = {b"IM": "<II", b"MI": ">II"}.get(raw[126:128])
    place = HEADER_BYTES
    while tag and place < len(raw):  # Version 4 has no such mark, and no compression.
        kind, size = struct.unpack_from(tag, raw, place)
        start = place + 8
        place = place + 8 + size
        if kind == COMPRESSED:
            _, size = struct.unpack(tag, zlib.decompressobj().decompress(raw[start : start + 4096], 8))
        yield size


def _hdf5_variables(raw: bytes, source: str, wanted: str | None) -> dict[str, Any]:
    import h5py

    spent = 0

    def content(node: Any) -> Any:
        nonlocal spent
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
            return "".join(map(chr, array.ravel()))
        if h5py.check_dtype(ref=node.dtype):
            return [content(node.file[reference]) for reference in array.ravel()]
        return array.squeeze()

    with h5py.File(io.BytesIO(raw)) as file:
        return {wanted: content(file[wanted])} if wanted is not None and wanted in list(file) else content(file)
