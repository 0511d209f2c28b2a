"""Listing the arrays in a file of any supported format.

Where the format allows it, only the names and shapes are read at first. An array can then be checked against
the available memory before its numbers are loaded.
"""

import contextlib
import functools
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.files.hdf5 import hdf5_arrays
from flower_ota.files.matlab import fields_of, matlab_arrays
from flower_ota.files.stored import Stored, is_asked_for, require_room
from flower_ota.files.table import read_table

TABLES = (".csv", ".tsv", ".txt", ".dat")

_FORMATS = "a .npz, .npy, .mat, .h5 or .csv file"
_MOST_LISTED = 30
_OCTAVE_HEADER_BYTES = 1024
_SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_PYTORCH = (".pt", ".pth")


@contextlib.contextmanager
def open_arrays(path: Path, wanted: str | None = None) -> Iterator[dict[str, Stored]]:
    """Open a file, and yield its arrays by name. They can be read only inside the `with` block.

    The fields of a struct are named STRUCT.FIELD. If the caller names the array that is `wanted`, large
    structs and cell arrays that cannot contain it are not opened.
    """
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Name {_FORMATS}.")
    with contextlib.ExitStack() as stack:
        try:
            arrays = dict(_arrays(path, wanted, stack))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception as error:  # Each library raises its own kinds of errors for a damaged file.
            raise InputError(
                f"{path}: it cannot be read ({error}). Save plain numeric arrays with numpy.savez, or with "
                "save in MATLAB."
            ) from None
        yield arrays


def _arrays(path: Path, wanted: str | None, stack: contextlib.ExitStack) -> Iterator[tuple[str, Stored]]:
    """Yield a file's arrays. The format is recognised by the contents if possible, or else by the suffix."""
    file, suffix = stack.enter_context(path.open("rb")), path.suffix.lower()
    start = file.read(6)
    if start == np.lib.format.MAGIC_PREFIX:
        yield from _numpy_array(path.stem, file, None)
    elif h5py.is_hdf5(path):
        yield from hdf5_arrays(stack.enter_context(h5py.File(path)), wanted)
    elif start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        raise InputError("it is in netCDF's classic format. Convert it with `nccopy -k nc4 OLD.nc NEW.nc`.")
    elif _is_octaves_own(path):
        raise InputError("it is in Octave's own format. Save it in Octave with `save -v7 FILE.mat NAME`.")
    elif suffix in _SPREADSHEETS:
        raise InputError("it is a spreadsheet, whose format cannot be read. Save the sheet as CSV.")
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = stack.enter_context(zipfile.ZipFile(file))
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            raise _pytorchs(path)
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            member = stack.enter_context(archive.open(name))
            yield from _numpy_array(name.removesuffix(".npy"), member, wanted)
    elif suffix in _PYTORCH:
        raise _pytorchs(path)
    elif suffix in TABLES:
        yield path.stem, Stored.of(read_table(path))
    elif suffix == ".mat" or start == b"MATLAB":
        yield from matlab_arrays(path, wanted)
    elif start.startswith(b"\x80"):
        raise InputError("it is a pickle, which can run code. Load it yourself, and save it with numpy.save.")
    else:
        raise InputError(f"it cannot be read, since it is not {_FORMATS}. Save it as one.")


def _is_octaves_own(path: Path) -> bool:
    """Tell whether a file is in one of Octave's own formats: its default text, `-binary` or `-zip`.

    A text file that holds one real matrix and has a suffix such as .txt does not count. It can be read as a
    table, because its other lines are comments.
    """
    with path.open("rb") as file:
        start = file.read(_OCTAVE_HEADER_BYTES)
        if start.startswith(b"\x1f\x8b"):
            start = zlib.decompressobj(wbits=31).decompress(start, _OCTAVE_HEADER_BYTES)
        if start.startswith(b"Octave-1-"):
            return True
        if not re.search(rb"^[#%] name: .*\n[#%] type: ", start, re.MULTILINE):
            return False
        if path.suffix.lower() not in TABLES:
            return True
        file.seek(0)
        layout = [line[2:].strip() for line in file if re.match(rb"[#%] (type|ndims): ", line)]
    return layout not in ([b"type: matrix"], [b"type: scalar"])


def _pytorchs(path: Path) -> InputError:
    """Return the error for a file that `torch.save` has written."""
    return InputError(
        f"it is in PyTorch's own format. Convert its tensor with numpy.save({path.stem + '.npy'!r}, "
        f"torch.load({path.name!r}).numpy(force=True))."
    )


def _numpy_array(name: str, file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, Stored]]:
    """Yield the array in a .npy file, or the fields of a single record. Pickled objects are never loaded."""
    file.seek(0)
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    load = functools.partial(_load_numpy, file)
    if dtype.hasobject:
        yield name, Stored.other()
    elif dtype.names is None or math.prod(shape) != 1:
        yield name, Stored(shape, dtype.kind, load)
    elif is_asked_for(name, wanted) or dtype.itemsize < 1e6:
        require_room(f"{name} can only be read whole", dtype.itemsize)
        yield from fields_of(name, load())
    else:
        yield name, Stored.other("not opened")


def _load_numpy(file: IO[bytes]) -> AnyArray:
    file.seek(0)
    return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def describe_arrays(arrays: dict[str, Stored]) -> str:
    """Return the names and shapes of a file's arrays as one line, for an error message."""
    listed = [
        f"{name} {each.shape if each.is_numeric else f'({each.fault})'}" for name, each in arrays.items()
    ]
    return ", ".join(listed[:_MOST_LISTED] + ["…"] * (len(listed) > _MOST_LISTED)) or "nothing"
