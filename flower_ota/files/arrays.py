"""Finding the arrays of a file, in whichever format, without reading their numbers."""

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
    """Yield the arrays by name, to be read while this lasts. A struct's fields are named STRUCT.FIELD.

    Large structs and cell arrays are looked into only if the `wanted` array may be there.
    """
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Name {_FORMATS}.")
    with contextlib.ExitStack() as stack:
        try:
            arrays = dict(_arrays(path, wanted, stack))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception as error:  # each reader has its own errors for a damaged file
            raise InputError(
                f"{path}: it cannot be read ({error}). Save plain numeric arrays with numpy.savez, or with "
                "save in MATLAB."
            ) from None
        yield arrays


def _arrays(path: Path, wanted: str | None, stack: contextlib.ExitStack) -> Iterator[tuple[str, Stored]]:
    """Go by the contents where they tell the format, and else by the name."""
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
        raise InputError("it is a spreadsheet's own file. Save the sheet as CSV.")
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
    """Tell whether Octave's `save` wrote it as text, which is its default, or with -binary or -zip.

    One real matrix in a file that is named like a table is read as one, since its other lines are comments.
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
    return InputError(
        "it is PyTorch's own file. Convert its tensor with "
        f"numpy.save({path.stem + '.npy'!r}, torch.load({path.name!r}).numpy(force=True))."
    )


def _numpy_array(name: str, file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, Stored]]:
    """Pickled objects are never loaded."""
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
    """Return the names and shapes, for a message."""
    listed = [
        f"{name} {each.shape if each.is_numeric else f'({each.fault})'}" for name, each in arrays.items()
    ]
    return ", ".join(listed[:_MOST_LISTED] + ["…"] * (len(listed) > _MOST_LISTED)) or "nothing"
