"""Putting the axes of a channel file's array into the order that the simulator uses.

The user names the array's axes in `channel.axes`. The result has P device positions, L access points (APs), N
antennas and S snapshots, in that order. A snapshot is one realisation of all the channels. The axis `re_im`
holds real and imaginary parts, and a name such as `ap*antenna` stands for two axes that the file stores as
one.
"""

import math
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError, suggestion
from flower_ota.channel.models.settings import GAINS, Channel
from flower_ota.files.stored import Stored

_AXES = ("device", "ap", "antenna", "snapshot", "subcarrier", "re_im")
_HOW = (
    "Name each axis in order as device, ap, antenna, snapshot, subcarrier or re_im (real and imaginary "
    "part), as in [device, ap, antenna, snapshot]. Correlation matrices have antenna twice. If one axis runs "
    "over the antennas of all APs, name it ap*antenna and set channel.antennas."
)


@dataclass(frozen=True)
class Axes:
    """The name and length of each axis of an array. A combined axis such as `ap*antenna` counts as two."""

    names: list[str]
    lengths: list[int]

    @classmethod
    def of(cls, stored: Stored, name: str, channel: Channel, is_matrix: bool) -> "Axes":
        """Check `channel.axes` against the shape of an array, and return the array's axes.

        Args:
            stored: The array, whose numbers are not read.
            name: Its name in the file, for errors.
            channel: The settings that describe it.
            is_matrix: Whether it comes from MATLAB or a CSV file. Those store a vector as a matrix, so axes
                of length 1 may have to be added or dropped.
        """
        found = f"{name} has the shape {stored.shape}"
        if stored.form == "cells":
            found += ", with its cells' axes first"
        if channel.axes is None:
            raise InputError(f"channel.axes: they are not given, and {found}. {_HOW}")
        given = [each.lower().replace(" ", "").replace("-", "_").split("*") for each in channel.axes]
        for each in (each for parts in given for each in parts if each not in _AXES):
            raise InputError(f"channel.axes: '{each}' is not known, and {found}. {suggestion(each, _AXES)}")
        shape = _fitted(stored, len(given)) if is_matrix else stored.shape
        if len(given) != len(shape):
            raise InputError(f"channel.axes: {len(given)} are named, but {found}. {_HOW}")
        is_shared = any({"ap", "antenna"} <= set(parts) for parts in given)
        names = [each for parts in given for each in parts]
        if (
            channel.antennas is not None
            and not is_shared
            and ("antenna" in names or channel.holds not in GAINS)
        ):
            raise InputError(
                "channel.antennas: it is for an array with a combined axis ap*antenna, or for large-scale "
                "gains with no antenna axis, and this array is neither. Leave it out."
            )
        lengths = [
            each
            for parts, length in zip(given, shape, strict=True)
            for each in _parted(parts, length, channel.antennas, found)
        ]
        axes = cls(names, lengths)
        axes._check(channel, stored, found)
        return axes

    def sizes(self, name: str) -> list[int]:
        """Return the lengths of all axes with this name, of which there may be none, one or several."""
        return [length for each, length in zip(self.names, self.lengths, strict=True) if each == name]

    @property
    def is_correlation(self) -> bool:
        """Whether the array holds spatial correlation matrices, which have two equal antenna axes."""
        antennas = self.sizes("antenna")
        has_samples = "snapshot" in self.names or "subcarrier" in self.names
        return len(antennas) == 2 and antennas[0] == antennas[1] and not has_samples

    def ordered(self, array: AnyArray) -> AnyArray:
        """Return the array as complex correlation matrices (P, L, N, N), or as snapshots (P, L, N, S).

        The last axis of the snapshots includes the subcarriers, whose index changes fastest.
        """
        order = [place for name in _AXES for place, each in enumerate(self.names) if each == name]
        array = array.reshape(self.lengths).transpose(order).astype(complex)
        if "re_im" in self.names:
            array = array[..., 0] + 1j * array[..., 1]
        shape = [math.prod(self.sizes(name)) for name in _AXES[:3]] + [-1]
        return np.reshape(array, [*shape[:2], *self.sizes("antenna")] if self.is_correlation else shape)

    def _check(self, channel: Channel, stored: Stored, found: str) -> None:
        once = ["device", "ap", "subcarrier", "re_im"] + ["antenna"] * (not self.is_correlation)
        if any(self.names.count(name) > 1 for name in once):
            raise InputError(
                f"channel.axes: {channel.axes} names an axis twice, and {found}. Repeat only snapshot, or "
                "name antenna twice for square correlation matrices that have no snapshots."
            )
        if "re_im" in self.names and (self.sizes("re_im") != [2] or stored.kind == "c"):
            fault = (
                "is complex already"
                if stored.kind == "c"
                else f"gives it the length {self.sizes('re_im')[0]}"
            )
            raise InputError(
                "channel.axes: re_im is the axis of length 2 that holds the real and the imaginary part, but "
                f"{found}, and {fault}. Check the names and the order of the axes."
            )
        if channel.holds is not None and self.is_correlation != (channel.holds == "correlation"):
            raise InputError(
                f"channel.holds: it is {channel.holds}, but the axes are {channel.axes}. Name antenna twice "
                "if the array holds correlation matrices, and otherwise at most once."
            )
        if channel.holds in GAINS and {"snapshot", "subcarrier", "re_im"} & set(self.names):
            raise InputError(
                "channel.axes: a gain is a link's mean power, so it cannot have an axis snapshot, subcarrier "
                "or re_im. Save the mean of the linear gains, or the channel coefficients h themselves."
            )


def _fitted(stored: Stored, count: int) -> tuple[int, ...]:
    """Return the array's shape with axes of length 1 added or dropped to give `count` axes, if that is clear.

    MATLAB drops trailing axes of length 1, but always keeps at least two axes.
    """
    shape = stored.shape
    # For a cell array, the missing axis could belong to the cell array or to its contents.
    if stored.form != "cells":
        shape += (1,) * (count - len(shape))
    while len(shape) > count and shape[-1] == 1:
        shape = shape[:-1]
    long = tuple(length for length in shape if length > 1)
    return long if len(long) == count else shape


def _parted(parts: list[str], length: int, antennas: int | None, found: str) -> list[int]:
    """Return the lengths of the parts of an axis such as `ap*antenna`, whose last part changes fastest.

    `found` describes the array's shape, for errors.
    """
    if len(parts) == 1:
        return [length]
    known = {"re_im": 2}
    if {"ap", "antenna"} <= set(parts):
        if antennas is None or length % antennas:
            raise InputError(
                f"channel.antennas: {found}. Give the number of antennas of one AP, which must divide "
                f"{length}."
            )
        known["antenna"] = antennas
    rest, remainder = divmod(length, math.prod(known.get(each, 1) for each in parts))
    if remainder or sum(each not in known for each in parts) != 1:
        raise InputError(
            f"channel.axes: {'*'.join(parts)} cannot be split into its parts, and {found}. Combine only ap "
            "with antenna, or re_im with another name on an axis of even length."
        )
    return [known.get(each, rest) for each in parts]
