"""Putting a file's array in the order (device, AP, antenna, snapshot), as `channel.axes` describes it."""

import math
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError, suggestion
from flower_ota.channel.models.settings import GAINS, Channel
from flower_ota.files.stored import Stored

_AXES = ("device", "ap", "antenna", "snapshot", "subcarrier", "re_im")
_HOW = (
    "Name each in order as device, ap, antenna, snapshot, subcarrier or re_im, as in [device, ap, antenna, "
    "snapshot]. Correlation matrices have antenna twice. ap*antenna, with channel.antennas, is one axis for "
    "both."
)


@dataclass(frozen=True)
class Axes:
    """The name and the length of each axis of an array, with those that share one parted."""

    names: list[str]
    lengths: list[int]

    @classmethod
    def of(cls, stored: Stored, name: str, channel: Channel, is_matrix: bool) -> "Axes":
        """Check `channel.axes` against the array's shape. MATLAB and CSV have matrices, and no vectors."""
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
                "channel.antennas: it is for an axis ap*antenna, or for gains with no antenna axis. Leave "
                "it out."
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
        """Return the lengths of the axes of one name."""
        return [length for each, length in zip(self.names, self.lengths, strict=True) if each == name]

    @property
    def is_correlation(self) -> bool:
        """Whether they are those of correlation matrices."""
        antennas = self.sizes("antenna")
        has_samples = "snapshot" in self.names or "subcarrier" in self.names
        return len(antennas) == 2 and antennas[0] == antennas[1] and not has_samples

    def ordered(self, array: AnyArray) -> AnyArray:
        """Return the complex array as (P, L, N, N), or as (P, L, N, S), in which subcarriers run fastest."""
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
                f"channel.axes: {channel.axes} names an axis twice, and {found}. Only snapshot may come "
                "again, or antenna for square correlation matrices with no snapshots."
            )
        if "re_im" in self.names and (self.sizes("re_im") != [2] or stored.kind == "c"):
            fault = (
                "is complex already"
                if stored.kind == "c"
                else f"gives it the length {self.sizes('re_im')[0]}"
            )
            raise InputError(
                f"channel.axes: re_im is a real and an imaginary part, but {found}, and {fault}. Check "
                "their order."
            )
        if channel.holds is not None and self.is_correlation != (channel.holds == "correlation"):
            raise InputError(
                f"channel.holds: it is {channel.holds}, but the axes are {channel.axes}. Correlation "
                "matrices, and only they, have antenna twice."
            )
        if channel.holds in GAINS and {"snapshot", "subcarrier", "re_im"} & set(self.names):
            raise InputError(
                "channel.axes: a gain is a link's mean power, with no axis snapshot, subcarrier or re_im. "
                "Save the mean of the linear gains, or h itself."
            )


def _fitted(stored: Stored, count: int) -> tuple[int, ...]:
    """Add or drop axes of length 1, where it is clear which. MATLAB drops the last ones, but keeps two."""
    shape = stored.shape
    if stored.form != "cells":  # there, the missing axis might be one of the cells'
        shape += (1,) * (count - len(shape))
    while len(shape) > count and shape[-1] == 1:
        shape = shape[:-1]
    long = tuple(length for length in shape if length > 1)
    return long if len(long) == count else shape


def _parted(parts: list[str], length: int, antennas: int | None, found: str) -> list[int]:
    """Return the lengths of an axis such as ap*antenna, whose last part runs fastest."""
    if len(parts) == 1:
        return [length]
    known = {"re_im": 2}
    if {"ap", "antenna"} <= set(parts):
        if antennas is None or length % antennas:
            raise InputError(f"channel.antennas: {found}. Give an AP's antennas, which divide {length}.")
        known["antenna"] = antennas
    rest, remainder = divmod(length, math.prod(known.get(each, 1) for each in parts))
    if remainder or sum(each not in known for each in parts) != 1:
        raise InputError(
            f"channel.axes: {'*'.join(parts)} cannot be parted, and {found}. Only ap and antenna share an "
            "axis, or re_im shares one of an even length."
        )
    return [known.get(each, rest) for each in parts]
