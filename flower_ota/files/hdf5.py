"""Listing the arrays of an HDF5 file, which includes netCDF-4 files and MATLAB's v7.3 files.

MATLAB stores its arrays with the axes reversed. They are reversed again here, so that they have the shape
that the user sees in MATLAB.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse import csc_array

from flower_ota.channel.arrays import AnyArray
from flower_ota.files.netcdf import is_packed, unpacked
from flower_ota.files.stored import Stored, gathered, is_asked_for

_COMPLEX_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MATLABS_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")
_MOST_CELLS = 1_000_000


def hdf5_arrays(file: h5py.File, wanted: str | None) -> Iterator[tuple[str, Stored]]:
    """Yield the file's arrays, named GROUP.DATASET. A cell array is opened only if it may be `wanted`."""
    with Path(file.filename).open("rb") as raw:
        has_header = raw.read(6) == b"MATLAB"
    is_mat = file.filename.lower().endswith(".mat")
    members = dict(_members(file, "", (file,)))
    is_reversed = has_header or any(_is_matlabs(item, is_mat) for item in members.values())
    for name, item in members.items():
        is_cell = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)
        if is_cell and not is_asked_for(name, wanted):
            yield name, Stored.other("not opened")
        elif is_reversed:
            yield name, _matlab_array(item)
        else:
            yield name, replace(_array(item), form="plain HDF5" if is_mat else "plain")


def _members(
    group: h5py.Group, prefix: str, above: tuple[h5py.Group, ...]
) -> Iterator[tuple[str, h5py.HLObject]]:
    """Yield the datasets and sparse matrices in a group and in its subgroups.

    Links to other files are skipped, because a resumed run could not check that those are unchanged. `above`
    holds the enclosing groups, so that a link back to one of them is not followed.
    """
    for name in group:
        if name.startswith("#") or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            continue
        item = group.get(name)
        if isinstance(item, h5py.Dataset) or (item is not None and "MATLAB_sparse" in item.attrs):
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and item not in above:
            yield from _members(item, f"{prefix}{name}.", (*above, item))


def _is_matlabs(item: h5py.HLObject, is_mat: bool) -> bool:
    """Tell whether an item was written by MATLAB or by Octave, both of which reverse the axes."""
    if {"MATLAB_class", "MATLAB_sparse"} & set(item.attrs) or "OCTAVE_NEW_FORMAT" in item.parent.attrs:
        return True
    return is_mat and item.dtype.names == ("real", "imag")


def _is_pair(dtype: np.dtype) -> bool:
    """Tell whether a compound type holds the real and the imaginary part of a complex number."""
    return tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_PAIRS


def _kind(dataset: h5py.Dataset) -> str:
    return "c" if _is_pair(dataset.dtype) else str(dataset.dtype.kind)


def _numbers(dataset: h5py.Dataset) -> AnyArray:
    """Read a dataset, join real and imaginary parts, and apply netCDF's scale and offset."""
    array = np.asarray(dataset[()])
    if array.dtype.names is None:
        if array.dtype.kind != "c" or not is_packed(dataset.attrs):
            return unpacked(array, dataset.attrs)
        real, imaginary = array.real, array.imag
    else:
        real, imaginary = (array[name] for name in array.dtype.names)
    return np.asarray(unpacked(real, dataset.attrs) + 1j * unpacked(imaginary, dataset.attrs))


def _array(dataset: h5py.Dataset) -> Stored:
    if dataset.shape is None or _kind(dataset) not in "biufc":
        return Stored.other()
    load = functools.partial(_numbers, dataset)
    return Stored(dataset.shape, _kind(dataset), load, is_packed=is_packed(dataset.attrs))


def _matlab_array(item: h5py.HLObject) -> Stored:
    """Return a dense, sparse or cell array that MATLAB has written, with its axes in MATLAB's order."""
    if "MATLAB_sparse" in item.attrs:
        return _sparse(item)
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_empty"):
        return Stored.other()
    if h5py.check_ref_dtype(item.dtype) and item.size <= _MOST_CELLS:
        references = np.asarray(item[()]).T
        return gathered(references.shape, [_matlab_array(item.file[each]) for each in references.flat])
    matlab_class = item.attrs.get("MATLAB_class", b"double")
    # MATLAB stores text and objects as integers too, so only the class tells them from numbers.
    if not np.bytes_(matlab_class).startswith(_MATLABS_NUMBERS):
        return Stored.other()
    stored = _array(item)
    return replace(stored, shape=stored.shape[::-1], load=lambda: stored.load().T)


def _sparse(group: h5py.Group) -> Stored:
    """Return a sparse matrix, which MATLAB stores in compressed columns. One of all zeros has no `data`."""
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def load() -> AnyArray:
        if "data" not in group:
            return np.zeros(shape)
        rows, starts = (_numbers(group[name]).astype(np.int64) for name in ("ir", "jc"))
        matrix = csc_array((_numbers(group["data"]), rows, starts), shape=shape)
        matrix.check_format(full_check=True)
        return np.asarray(matrix.toarray())

    return Stored(shape, _kind(group["data"]) if "data" in group else "f", load, "sparse")
