"""Finding the frequencies that belong to the axis `subcarrier` of a channel file."""

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.settings import Channel
from flower_ota.files.arrays import describe_arrays
from flower_ota.files.axes import Axes
from flower_ota.files.stored import Stored

_KEY = "channel.frequencies_hz"


def frequencies_of(arrays: dict[str, Stored], axes: Axes, channel: Channel) -> FloatArray | None:
    """Return the frequencies in Hz, in the file's order, or None if the array has no axis `subcarrier`."""
    given = channel.frequencies_hz
    if "subcarrier" not in axes.names:
        if given is not None:
            raise InputError(
                f"{_KEY}: channel.axes has no axis subcarrier. Name such an axis, or leave this key out."
            )
        return None
    count = axes.sizes("subcarrier")[0]
    if given is None:
        raise InputError(
            f"{_KEY}: the axis subcarrier needs them. List its {count} frequencies, or name the file's array "
            "that holds them."
        )
    frequencies = _read(arrays, given) if isinstance(given, str) else np.array(given, float)
    if len(frequencies) != count:
        raise InputError(
            f"{_KEY}: there are {len(frequencies)}, and the axis subcarrier has the length {count}. Give one "
            "frequency for each subcarrier, and check the order of channel.axes."
        )
    if count < 2 or not np.isfinite(frequencies).all() or len(np.unique(frequencies)) < count:
        raise InputError(f"{_KEY}: they are not valid. Give at least two finite frequencies, all different.")
    return frequencies


def _read(arrays: dict[str, Stored], name: str) -> FloatArray:
    stored = arrays.get(name) or arrays.get(name.strip("/").replace("/", "."))
    if stored is None or stored.kind not in "iuf":
        raise InputError(
            f"{_KEY}: there is no array of real numbers '{name}', and the file holds "
            f"{describe_arrays(arrays)}. Name one, or list the frequencies."
        )
    return np.asarray(stored.read(f"{_KEY}: {name}"), float).ravel()
