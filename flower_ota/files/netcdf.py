"""Applying the attributes by which a netCDF-4 file marks packed and missing numbers.

A netCDF-4 file is an HDF5 file, and h5py reads its numbers without applying these attributes. A packed array
stores its numbers in a smaller type, along with the scale and the offset that restore them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray
from flower_ota.channel.checks import InputError

# netCDF puts these into the entries that were never written, unless the array has a `_FillValue`.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
# The netCDF library gives each array one of these attributes.
_NETCDF_MARKS = ("_Netcdf4Coordinates", "_Netcdf4Dimid")


def is_packed(attributes: Mapping[str, Any]) -> bool:
    """Tell whether an array's attributes ask for its numbers to be scaled, shifted or made unsigned."""
    return any(name in attributes for name in ("scale_factor", "add_offset", "_Unsigned"))


def unpacked(stored: AnyArray, attributes: Mapping[str, Any]) -> AnyArray:
    """Return stored × `scale_factor` + `add_offset`, or refuse an array in which entries are missing."""
    for mark, missing in _missing_entries(stored, attributes).items():
        if missing.any():
            raise InputError(
                f"has no value at {np.argwhere(missing)[0].tolist()} (counted from 0), as {mark} shows. "
                "Fill in the missing values. A dead link is 0, or -inf in dB."
            )
    if not is_packed(attributes):
        return stored
    scale = _attribute(attributes, "scale_factor", default=1.0).item()
    offset = _attribute(attributes, "add_offset", default=0.0).item()
    return np.asarray(_with_sign(stored, attributes).astype(float) * scale + offset)


def _attribute(attributes: Mapping[str, Any], name: str, default: Any = ()) -> AnyArray:
    """Return an attribute's numbers as a vector."""
    values = np.ravel(attributes.get(name, default))
    if values.dtype.kind not in "biuf":
        raise InputError(f"has a {name} that is not a number. Save it as one.")
    return values


def _with_sign(values: AnyArray, attributes: Mapping[str, Any]) -> AnyArray:
    """Return signed integers as unsigned ones if `_Unsigned` asks for that, as netCDF-3 had none."""
    if values.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        return values.view(values.dtype.str.replace("i", "u"))
    return values


def _missing_entries(stored: AnyArray, attributes: Mapping[str, Any]) -> dict[str, BoolArray]:
    """Return a mask of the missing entries for each attribute that marks some, by its name in messages.

    All these attributes refer to the stored numbers, before any scale or offset is applied.
    """
    missing = {}
    for name in ("_FillValue", "missing_value"):
        if name in attributes and stored.dtype.kind != "c":
            marks = _attribute(attributes, name)
            marks = marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks
            # A gain of -inf dB means a link with no signal, so it does not count as missing.
            missing[f"its {name}"] = np.isin(stored, marks[marks != -np.inf])
    is_netcdfs = any(name in attributes for name in _NETCDF_MARKS)
    if is_netcdfs and "_FillValue" not in attributes and stored.dtype.name in _DEFAULT_FILLS:
        missing["netCDF's default _FillValue"] = stored == _DEFAULT_FILLS[stored.dtype.name]
    values = _with_sign(stored, attributes)
    for name, end, is_beyond in (
        ("valid_min", 0, np.less),
        ("valid_max", 0, np.greater),
        ("valid_range", 0, np.less),
        ("valid_range", -1, np.greater),
    ):
        if name in attributes:
            limit = _with_sign(_attribute(attributes, name), attributes)[end]
            beyond = is_beyond(values, limit) & (values != -np.inf)
            missing[f"its {name}"] = beyond | missing.get(f"its {name}", False)
    return missing
