"""Reading the arrays of a .npz, .npy or .mat file."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError

_MOST_LISTED = 30


def read_arrays(path: Path) -> dict[str, AnyArray]:
    """Return all arrays by name. The fields of a struct are named STRUCT.FIELD."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Name a .npz, .npy or .mat file.")
    try:
        if path.suffix.lower() == ".mat" and h5py.is_hdf5(path):
            with h5py.File(path) as stored:
                return dict(_matlab_fields(stored))
        with path.open("rb") as file:
            stored = loadmat(file) if path.suffix.lower() == ".mat" else np.load(file, allow_pickle=False)
            if isinstance(stored, np.ndarray):
                return {path.stem: stored}
            names = [name for name in stored if not name.startswith("__")]
            return dict(pair for name in names for pair in _fields(name, _array(stored, name)))
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(
            f"{path}: it cannot be read ({error}). Save plain numeric arrays with numpy.savez, or with "
            "save in MATLAB."
        ) from None


def _matlab_fields(group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, AnyArray]]:
    """MATLAB's v7.3 is HDF5 with the axes reversed, and with complex numbers as pairs."""
    for name, item in group.items():
        if name.startswith("#"):
            continue
        if isinstance(item, h5py.Group):
            yield from _matlab_fields(item, f"{prefix}{name}.")
        elif item.attrs.get("MATLAB_class") == b"char" or item.attrs.get("MATLAB_empty"):
            yield prefix + name, np.array(None)
        else:
            array = np.asarray(item[()]).T
            is_complex = array.dtype.names == ("real", "imag")
            yield prefix + name, array["real"] + 1j * array["imag"] if is_complex else array


def _array(stored: dict[str, AnyArray], name: str) -> AnyArray:
    """Return an array. Pickled objects are not loaded, and matter only if they are asked for."""
    try:
        return np.asarray(stored[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return np.array(None)


def _fields(name: str, array: AnyArray) -> Iterator[tuple[str, AnyArray]]:
    if array.dtype.names is None or array.size != 1:
        yield name, array
        return
    for field in array.dtype.names:
        yield from _fields(f"{name}.{field}", np.asarray(array.reshape(1)[0][field]))


def describe_arrays(arrays: dict[str, AnyArray]) -> str:
    """Return the names and shapes, for a message."""
    listed = [
        f"{name} {array.shape if array.dtype.kind in 'biufc' else '(not numeric)'}"
        for name, array in arrays.items()
    ]
    return ", ".join(listed[:_MOST_LISTED] + ["…"] * (len(listed) > _MOST_LISTED)) or "nothing"
