"""Reading traced or measured channels from a file, with its axes in any order."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray
from flower_ota.channel.checks import InputError, suggestion
from flower_ota.channel.covariance import checked_covariances
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.settings import Channel
from flower_ota.files.arrays import describe_arrays, read_arrays
from flower_ota.usercode.record import CodeRecord, ImportedFile

_AXES = ("device", "ap", "antenna", "snapshot")
_POSITIONS = ("device_positions", "ap_positions")
_HOW = (
    "Name each in order as device, ap, antenna or snapshot, as in [device, ap, antenna, snapshot]. "
    "Correlation matrices have antenna twice. ap*antenna, with channel.antennas, is one axis for both."
)


@dataclass(frozen=True)
class ChannelFile:
    """A file's channels, as `channel` reads them."""

    channel: Channel
    recording: Recording
    sha256: str

    @classmethod
    def read(cls, channel: Channel) -> "ChannelFile":
        """Read and check the file."""
        path = Path(str(channel.path)).expanduser()
        try:
            arrays = read_arrays(path)
        except InputError as error:
            raise InputError(f"channel.path: {error}") from None
        name = _chosen(arrays, channel.array, path)
        values, is_correlation = _ordered(_finite(arrays[name], name), name, channel)
        values *= 10 ** (channel.gain_db / (10 if is_correlation else 20))
        if not values.any():
            raise InputError(f"channel.array: all of {name} is 0, so no device can be heard. Name another.")
        if is_correlation:
            values = checked_covariances(f"channel.array: {name} at [device, ap] = ", values)
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(channel, Recording(values, is_correlation, _positions(arrays, values.shape)), digest)

    @property
    def record(self) -> CodeRecord:
        """What a checkpoint keeps of it."""
        return {"channel.path": {"file": ImportedFile(Path(str(self.channel.path)).name, self.sha256)}}


def _chosen(arrays: dict[str, AnyArray], wanted: str | None, path: Path) -> str:
    numeric = [name for name, each in arrays.items() if each.dtype.kind in "iufc" and each.size]
    if wanted in numeric:
        return str(wanted)
    candidates = [name for name in numeric if not name.endswith(_POSITIONS)]
    candidates = [name for name in candidates if arrays[name].dtype.kind == "c"] or candidates
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    fault = "it is not given" if wanted is None else f"there is no array of numbers '{wanted}'"
    raise InputError(f"channel.array: {fault}, and {path.name} holds {describe_arrays(arrays)}. Name one.")


def _finite(array: AnyArray, name: str) -> AnyArray:
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(
            f"channel.array: {name} has NaN or infinity at {place} (counted from 0). A dead link is 0."
        )
    return array.astype(complex)


def _split(array: AnyArray, axes: list[str], antennas: int | None, found: str) -> tuple[AnyArray, list[str]]:
    """Part an axis ap*antenna, in which each AP's antennas stand together."""
    if "ap*antenna" not in axes:
        if antennas is not None:
            raise InputError("channel.antennas: it is for an axis ap*antenna. Leave it out.")
        return array, axes
    place = axes.index("ap*antenna")
    if antennas is None or array.shape[place] % antennas:
        raise InputError(
            f"channel.antennas: {found}. Give an AP's antennas, which divide {array.shape[place]}."
        )
    shape = (*array.shape[:place], -1, antennas, *array.shape[place + 1 :])
    return array.reshape(shape), [*axes[:place], "ap", "antenna", *axes[place + 1 :]]


def _ordered(array: AnyArray, name: str, channel: Channel) -> tuple[AnyArray, bool]:
    """Return (P, L, N, S) or (P, L, N, N), and whether it is the latter."""
    found = f"{name} has the shape {array.shape}"
    if channel.axes is None:
        raise InputError(f"channel.axes: they are not given, and {found}. {_HOW}")
    axes = [each.lower().replace(" ", "") for each in channel.axes]
    for each in (each for each in axes if each not in (*_AXES, "ap*antenna")):
        raise InputError(f"channel.axes: '{each}' is not known, and {found}. {suggestion(each, _AXES)}")
    if str(channel.path).lower().endswith(".mat"):  # MATLAB drops last axes of length 1, but keeps two
        array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
        array = array.ravel() if len(axes) == 1 and array.size in array.shape else array
    if len(axes) != array.ndim:
        raise InputError(f"channel.axes: {len(axes)} are named, but {found}. {_HOW}")
    array, axes = _split(array, axes, channel.antennas, found)
    places = [[place for place, each in enumerate(axes) if each == kind] for kind in _AXES]
    sizes = [[array.shape[place] for place in each] for each in places]
    is_correlation = len(sizes[2]) == 2 and sizes[2][0] == sizes[2][1] and not sizes[3]
    if len(sizes[0]) > 1 or len(sizes[1]) > 1 or (len(sizes[2]) > 1 and not is_correlation):
        raise InputError(
            f"channel.axes: {channel.axes} names an axis twice, and {found}. Only snapshot may come again, "
            "or antenna for square correlation matrices with no snapshots."
        )
    shape = [math.prod(each) for each in sizes]
    ordered = array.transpose([place for each in places for place in each])
    return ordered.reshape([*shape[:2], *sizes[2]] if is_correlation else shape), is_correlation


def _positions(arrays: dict[str, AnyArray], shape: tuple[int, ...]) -> dict[str, FloatArray]:
    """Return x and y, from rows or columns of two or three numbers, or from x + jy."""
    positions = {}
    for key, count in zip(_POSITIONS, shape, strict=False):
        for name, array in arrays.items():
            if name.rpartition(".")[2] == key and array.dtype.kind in "iufc":
                rows = (
                    np.stack([array.real.ravel(), array.imag.ravel()], 1)
                    if array.dtype.kind == "c"
                    else array
                )
                rows = rows if rows.shape[:1] == (count,) else rows.T
                if rows.shape not in ((count, 2), (count, 3)):
                    raise InputError(
                        f"channel.axes: they give {count} of the axis {key.partition('_')[0]}, but {name} "
                        f"has the shape {array.shape}. Check their order."
                    )
                positions[key] = rows[:, :2].astype(float)
    return positions
