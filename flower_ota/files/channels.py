"""Reading ray-traced or measured channels from a file, as a channel model for a run.

The file's array holds snapshots of the channel coefficients h, spatial correlation matrices R, or large-scale
gains β. The shapes here have P device positions, L access points (APs), N antennas and S snapshots. A dead
link is a pair of a device and an AP between which no signal passes.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.covariance import checked_covariances
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.settings import GAINS, Channel
from flower_ota.channel.models.wideband import WidebandRecording
from flower_ota.files.arrays import TABLES, describe_arrays, open_arrays
from flower_ota.files.axes import Axes
from flower_ota.files.frequencies import frequencies_of
from flower_ota.files.stored import BYTES_AN_ENTRY, Stored, require_room
from flower_ota.usercode.record import CodeRecord, ImportedFile

_POSITIONS = ("device_positions", "ap_positions")


@dataclass(frozen=True)
class ChannelFile:
    """The channels that have been read from a file.

    Attributes:
        channel: The settings with which the file was read.
        recording: The channel model that replays its contents.
        sha256: A digest of the file, by which a resumed run notices a change.
        contents: A sentence that tells the user how the array was interpreted.
    """

    channel: Channel
    recording: Recording
    sha256: str
    contents: str = ""

    @classmethod
    def read(cls, channel: Channel) -> "ChannelFile":
        """Read the file that `channel` names. The array's shape and size are checked before it is loaded."""
        path = Path(str(channel.path)).expanduser()
        wanted = channel.array and channel.array.strip("/").replace("/", ".")
        try:
            with open_arrays(path, wanted) as arrays:
                name = _chosen(arrays, channel.array if channel.array in arrays else wanted, channel)
                stored = arrays[name]
                axes = Axes.of(stored, name, channel, path.suffix.lower() in (".mat", *TABLES))
                values = _values(stored.read(f"channel.array: {name}"), name, axes, channel)
                positions = _positions(arrays, values.shape)
                frequencies = frequencies_of(arrays, axes, channel)
        except InputError as error:
            raise InputError(
                str(error) if str(error).startswith("channel.") else f"channel.path: {error}"
            ) from None
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        # The digest also covers the order of the axes and any scaling, so that a run cannot be resumed from a
        # checkpoint for which the same file was interpreted differently.
        if stored.form == "plain HDF5":
            digest.update(b"in its own order")
        if stored.is_packed:
            digest.update(b"unpacked")
        is_correlation = axes.is_correlation or channel.holds in GAINS
        recording = Recording(values, is_correlation, positions, tuple(_doubts(stored, name, axes, channel)))
        if frequencies is not None:
            recording = _over_frequency(recording, frequencies)
        return cls(channel, recording, digest.hexdigest(), _contents(name, recording, channel))

    @property
    def record(self) -> CodeRecord:
        """The file's name and digest, in the form in which a checkpoint records a user's files."""
        return {"channel.path": {"file": ImportedFile(Path(str(self.channel.path)).name, self.sha256)}}


def _over_frequency(recording: Recording, frequencies: FloatArray) -> WidebandRecording:
    """Return a wideband recording, with the subcarriers of each snapshot sorted by rising frequency."""
    order = np.argsort(frequencies)
    values = recording.values.reshape(-1, len(order))[:, order].reshape(recording.values.shape)
    wideband = WidebandRecording(values, False, recording.positions, frequencies_hz=frequencies[order])
    return replace(wideband, doubts=(*recording.doubts, *wideband.spacing_warnings()))


def _chosen(arrays: dict[str, Stored], wanted: str | None, channel: Channel) -> str:
    """Return the name of the `wanted` array. If none is named, return the only one that can hold channels."""
    numeric = [name for name, each in arrays.items() if each.kind in "iufc" and each.size]
    if wanted in numeric:
        return str(wanted)
    candidates = [
        name for name in numeric if not name.endswith(_POSITIONS) and name != channel.frequencies_hz
    ]
    is_real = channel.holds in GAINS or "re_im" in "".join(channel.axes or ())
    plain = [name for name in candidates if arrays[name].form.startswith("plain") and arrays[name].size > 1]
    candidates = plain or [name for name in candidates if arrays[name].size > 1] or candidates
    candidates = [name for name in candidates if (arrays[name].kind == "c") != is_real] or candidates
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    fault = "it is not given" if wanted is None else f"there is no array of numbers '{wanted}'"
    raise InputError(
        f"channel.array: {fault}, and {Path(str(channel.path)).name} holds {describe_arrays(arrays)}. Name "
        "one of these arrays."
    )


def _values(array: AnyArray, name: str, axes: Axes, channel: Channel) -> AnyArray:
    """Return snapshots (P, L, N, S) or correlations (P, L, N, N), with `gain_db` applied."""
    if channel.holds in GAINS:
        array = _linear_gains(array, name, channel)
    if not np.isfinite(array).all():
        dead = "-inf" if channel.holds == "gain_db" else "0"
        raise InputError(
            f"channel.array: {name} has NaN or infinity at {_first(~np.isfinite(array))}. Replace such "
            f"entries. A dead link is {dead}."
        )
    values = axes.ordered(array)
    is_power = axes.is_correlation or channel.holds in GAINS
    values *= 10 ** (channel.gain_db / (10 if is_power else 20))
    if not values.any():
        raise InputError(f"channel.array: all of {name} is 0, so no device can be heard. Name another array.")
    if axes.is_correlation:
        return checked_covariances(f"channel.array: {name} at [device, ap] = ", values)
    if channel.holds in GAINS:  # The antennas fade independently, so R = β·I.
        antennas = channel.antennas if channel.antennas and "antenna" not in axes.names else values.shape[2]
        entries = values.shape[0] * values.shape[1] * antennas**2
        require_room(f"channel.antennas: {name} is spread over {antennas} antennas", entries * BYTES_AN_ENTRY)
        return values * np.eye(antennas)
    return values


def _first(where: AnyArray) -> str:
    """Return the index of the first true entry, for an error message."""
    return f"{np.argwhere(where)[0].tolist()} (counted from 0)"


def _linear_gains(array: AnyArray, name: str, channel: Channel) -> FloatArray:
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(
            f"channel.holds: it is {channel.holds}, but {name} is complex. If the array holds the channel "
            "coefficients, write h."
        )
    gains = array.real.astype(float)
    if channel.holds == "gain_db":
        with np.errstate(over="ignore"):
            return np.asarray(10 ** (gains / 10))
    if (gains < 0).any():
        raise InputError(
            f"channel.holds: it is gain, but {name} is negative at {_first(gains < 0)}. For gains in dB, "
            "write gain_db."
        )
    return gains


def _doubts(stored: Stored, name: str, axes: Axes, channel: Channel) -> Iterator[str]:
    """Yield a warning for each way in which the array may have been misinterpreted."""
    if channel.holds is None and stored.kind != "c" and "re_im" not in axes.names and not axes.is_correlation:
        yield (
            f"channel.holds: {name} is real, and is taken for h itself, the channel coefficients. Write gain "
            "or gain_db if it holds large-scale gains, or h to confirm this reading. If one axis holds the "
            "real and the imaginary part, name it re_im in channel.axes."
        )
    if stored.form == "plain HDF5":
        yield (
            f"channel.path: {name} is plain HDF5 that MATLAB's save did not write, so its axes are "
            f"{stored.shape}, as h5py shows them. Give the file the suffix .h5 to confirm this order."
        )


def _contents(name: str, recording: Recording, channel: Channel) -> str:
    devices, sites, antennas = recording.values.shape[:3]
    sizes = [
        _counted(devices, "device position"),
        _counted(sites, "AP"),
        _counted(antennas, "antenna") + " each",
    ]
    if not recording.is_correlation:
        sizes.append(_counted(recording.independent_snapshots, "snapshot"))
    if isinstance(recording, WidebandRecording):
        sizes.append(_counted(len(recording.frequencies_hz), "subcarrier"))
    kinds = {"gain": "linear gains", "gain_db": "gains in dB"}
    kind = kinds.get(str(channel.holds), "correlation matrices" if recording.is_correlation else "h")
    return f"{Path(str(channel.path)).name}: {name} is read as {kind}, with {', '.join(sizes)}."


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _positions(arrays: dict[str, Stored], shape: tuple[int, ...]) -> dict[str, FloatArray]:
    """Return the file's `device_positions` and `ap_positions`, if it has them, as rows of x and y in metres.

    A position may be stored as a row or a column of two or three coordinates, or as the complex number x +
    jy. `shape` is that of the channels, which starts with the numbers of devices and APs.
    """
    positions = {}
    for key, count in zip(_POSITIONS, shape, strict=False):
        for name, stored in arrays.items():
            if name.rpartition(".")[2] == key and stored.kind in "iufc" and stored.form != "cells":
                array = stored.read(name)
                rows = (
                    np.stack([array.real.ravel(), array.imag.ravel()], 1)
                    if array.dtype.kind == "c"
                    else array
                )
                rows = rows if rows.shape[:1] == (count,) else rows.T
                if rows.shape not in ((count, 2), (count, 3)):
                    raise InputError(
                        f"channel.axes: they give {count} as the length of the axis {key.partition('_')[0]}, "
                        f"but {name} has the shape {array.shape}. Check the order of the axes."
                    )
                positions[key] = rows[:, :2].astype(float)
    return positions
