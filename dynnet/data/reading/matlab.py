"""The variables of a MAT-file of any version, as arrays in nested dictionaries."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from dynnet.data.reading.parsing import optional, parsing, require_room

_HEADER, _TAG, _COMPRESSED = 128, 8, 15
_BLOCK = 1 << 24
_DEEPEST = 8
# What an item of an HDF5 file takes beside its data.
_ITEM_BYTES = 4096
_CLASSES = "datetime", "duration", "timetable", "table", "timeseries", "iddata"


@attrs.frozen
class MatlabObject:
    """An instance of a class, which only MATLAB can read."""

    kind: str


def matlab_variables(content: bytes) -> dict[str, Any]:
    """A struct is a dictionary, and so is an array of them, by their numbers."""
    with parsing("MAT-file"):
        version = scipy_io.matlab.matfile_version(io.BytesIO(content))[0]
        if version == 2:
            return _from_hdf5(content)
        variables = {}
        for number, part in enumerate(_single_variables(content) if version else [content]):
            for name, value in scipy_io.loadmat(io.BytesIO(part), simplify_cells=True).items():
                if isinstance(value, str) and value.startswith("Read error"):
                    raise ValueError(value)
                if not name.startswith("__"):
                    variables[f"{name}{number}" if name in variables else name] = _plain(value)
        return variables


def _single_variables(content: bytes) -> Iterator[bytes]:
    """Each variable of a file of version 5 to 7 as a file of its own, once it is known to fit.

    SciPy would give all objects in a file the same name. A compressed variable is sized by
    unpacking it block by block, as the size that it states need not be true.
    """
    layout = "<II" if content[_HEADER - 2 : _HEADER] == b"IM" else ">II"
    begin, size = _HEADER, 0
    while begin < len(content):
        kind, length = struct.unpack_from(layout, content, begin)
        element = content[begin : (begin := begin + _TAG + length)]
        unpacker, rest = zlib.decompressobj(), element[_TAG:]
        while kind == _COMPRESSED and (block := unpacker.decompress(rest, _BLOCK)):
            require_room(size := size + len(block))
            rest = unpacker.unconsumed_tail
        yield content[:_HEADER] + element


def _plain(value: Any) -> Any:
    if isinstance(value, scipy_io.matlab.MatlabOpaque):
        return MatlabObject(next((one for one in _CLASSES if f"{one}'" in repr(value)), "object"))
    if isinstance(value, list):
        value = {str(number): one for number, one in enumerate(value, 1)}
    if isinstance(value, dict):
        return {name: _plain(one) for name, one in value.items()}
    if sparse.issparse(value) and min(value.shape) == 1:
        require_room(8 * max(value.shape))
        return value.toarray()
    return value


def _from_hdf5(content: bytes) -> dict[str, Any]:
    """Version 7.3, which keeps its arrays transposed and its text as UTF-16."""
    h5py, size = optional("h5py", "matlab", "a MAT-file of version 7.3"), 0

    def is_references(item: Any) -> bool:
        plain = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        return plain and item.dtype.kind == "O" and "MATLAB_class" not in item.attrs

    def read(item: Any, depth: int) -> Any:
        nonlocal size
        kind = bytes(np.bytes_(item.attrs.get("MATLAB_class", ""))).decode()
        require_room(size := size + _ITEM_BYTES)
        if "MATLAB_object_decode" in item.attrs:
            return MatlabObject(kind)
        if depth > _DEEPEST or {"MATLAB_empty", "MATLAB_sparse"} & set(item.attrs):
            return None
        if isinstance(item, h5py.Group):
            # Other links, and external data, would lead out of the file.
            names = (n for n in item if isinstance(item.get(n, getlink=True), h5py.HardLink))
            fields = {name: item[name] for name in names if name[0] != "#"}
            if not (fields and all(map(is_references, fields.values()))):
                return {name: read(one, depth + 1) for name, one in fields.items()}
            # An array of structs keeps each field as a list of references.
            require_room(size := size + sum(one.nbytes for one in fields.values()))
            structs = zip(*(np.ravel(one[()]) for one in fields.values()), strict=True)
            return {
                str(number): {n: read(file[r], depth + 1) for n, r in zip(fields, own, strict=True)}
                for number, own in enumerate(structs, 1)
            }
        if item.external or item.is_virtual or item.dtype.names:
            return None
        require_room(size := size + item.nbytes)
        values = np.transpose(item[()])
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
        if values.dtype.kind != "O":
            return values
        cells = [read(file[reference], depth + 1) for reference in values.ravel()]
        if all(isinstance(one, np.ndarray) and one.size == 1 for one in cells):
            return np.array([one.item() for one in cells])
        return {str(number): one for number, one in enumerate(cells, 1)}

    with h5py.File(io.BytesIO(content), "r") as file:
        return dict(read(file, 0))
