"""Listing the arrays of a .mat file in a format before v7.3.

This module parses only the header of each variable, to learn its name, shape and size. SciPy then reads the
numbers of just those variables that are needed.
"""

import functools
import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.sparse import issparse

from flower_ota.channel.arrays import AnyArray
from flower_ota.files.stored import Stored, gathered, is_asked_for, require_room

_HEADER_BYTES, _COMPRESSED = 128, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 5, 15, 17
_IS_COMPLEX = 0x800
# A struct can only be read whole. One below this size is always read, since it may hold the positions.
_SMALL_BYTES = 10e6


@dataclass(frozen=True)
class _Variable:
    """What the header of one variable says. `place` is the range of bytes that it takes in the file."""

    name: str
    shape: tuple[int, ...]
    matlab_class: int
    is_complex: bool
    unpacked_bytes: int
    place: range


def matlab_arrays(path: Path, wanted: str | None) -> Iterator[tuple[str, Stored]]:
    """Yield the file's arrays by name. A large struct or cell array is opened only if it may be `wanted`."""
    with path.open("rb") as file:
        is_version_4 = 0 in file.read(4)
    if is_version_4:  # Version 4 has neither compression nor structs.
        require_room("it has to be read whole", path.stat().st_size)
        for name, value in loadmat(path).items():
            yield from fields_of(name, value)
        return
    for variable in _variables(path):
        name, matlab_class = variable.name, variable.matlab_class
        if not name:  # MATLAB keeps function handles and objects in a variable with no name.
            continue
        if matlab_class in (_CELL, _STRUCT, _OBJECT):
            if is_asked_for(name, wanted) or variable.unpacked_bytes < _SMALL_BYTES:
                require_room(f"{name} can only be read whole", 2 * variable.unpacked_bytes)
                yield from fields_of(name, _load(path, variable))
            else:
                yield name, Stored.other("not opened")
        elif _SPARSE <= matlab_class <= _LAST_NUMERIC:
            load = functools.partial(_load_dense, path, variable)
            form = "sparse" if matlab_class == _SPARSE else "plain"
            yield name, Stored(variable.shape, "c" if variable.is_complex else "f", load, form)
        else:
            yield name, Stored.other()


def _load(path: Path, variable: _Variable) -> Any:
    """Read one variable.

    SciPy is given a file that holds only this variable, because it decompresses a part of every variable that
    it skips.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        file.seek(variable.place.start)
        return loadmat(io.BytesIO(header + file.read(len(variable.place))))[variable.name]


def _load_dense(path: Path, variable: _Variable) -> AnyArray:
    value = _load(path, variable)
    return np.asarray(value.toarray() if issparse(value) else value)


def _variables(path: Path) -> Iterator[_Variable]:
    """Yield the header of each variable.

    SciPy's `whosmat` cannot be used, since it tells neither a variable's size in bytes nor whether it is
    complex.
    """
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        if order is None:
            raise ValueError("it has no MATLAB header")
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            place = range(file.tell() - len(tag), file.tell() + length)
            start = file.read(min(length, 4096))
            start = zlib.decompressobj().decompress(start, 4096) if kind == _COMPRESSED else tag + start
            yield _variable(start, order, place)
            file.seek(place.stop)


def _variable(start: bytes, order: str, place: range) -> _Variable:
    """Parse the start of a variable: its tag, and then the elements for its flags, its shape and its name.

    `order` is the file's byte order, as `<` or `>`.
    """
    unpacked_bytes, flags = struct.unpack_from(f"{order}4xI8xI", start)
    matlab_class = flags & 0xFF
    lengths, rest = (b"", start[24:]) if matlab_class == _OPAQUE else _element(start[24:], order)
    shape = tuple(np.frombuffer(lengths, f"{order}i4").tolist())
    name = _element(rest, order)[0].decode("latin1")
    return _Variable(name, shape, matlab_class, bool(flags & _IS_COMPLEX), unpacked_bytes, place)


def _element(data: bytes, order: str) -> tuple[bytes, bytes]:
    """Return the contents of the first data element in `data`, and the bytes that follow it.

    An element of up to 4 bytes is stored in a short form, in which it shares 8 bytes with its tag.
    """
    first, length = struct.unpack_from(f"{order}II", data)
    if short_length := first >> 16:
        return data[4 : 4 + short_length], data[8:]
    return data[8 : 8 + length], data[8 + length + -length % 8 :]


def fields_of(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Yield a value that has already been read: an array under `name`, or a struct's fields as NAME.FIELD."""
    if not isinstance(value, np.ndarray) or value.dtype.names is None:
        yield name, _stored(value)
        return
    for field in value.dtype.names:
        if value.size == 1:
            yield from fields_of(f"{name}.{field}", value.reshape(1)[0][field])
        else:  # In an array of structs, such as users(k).h, each field is gathered over all the structs.
            yield f"{name}.{field}", _stored(value[field])


def _stored(value: Any) -> Stored:
    if issparse(value):
        return Stored(value.shape, value.dtype.kind, value.toarray, "sparse")
    array = np.asarray(value)
    if isinstance(value, np.ndarray) and array.dtype.kind == "O":
        return gathered(array.shape, [_stored(cell) for cell in array.flat])
    return Stored.of(array)
