"""Finding the uploads that would spoil an exchange. One NaN on the air would reach every group."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.exchange import Upload
from flower_ota.strategies.encodings.codec import Codec, first_not_finite
from flower_ota.strategies.encodings.normalisation import energy

_NOT_FINITE = "it is not finite"

Shape = tuple[int, ...]


class Screened(NamedTuple):
    """The good uploads in the devices' order, each fault with its device, and the groups that had a NaN."""

    accepted: list[Upload]
    faults: list[tuple[int, str]]
    diverged_groups: frozenset[int]


def screen(
    uploads: Iterable[Upload], group: IntArray, codecs: Sequence[Codec], sketch_shapes: Sequence[Shape | None]
) -> Screened:
    """Check each upload against its group's codec and sketch. `group` gives each device's group."""
    by_device = defaultdict(list)
    for upload in uploads:
        by_device[upload.device].append(upload)

    accepted = []
    faults = []
    diverged_groups = set()
    for device, (upload, *copies) in sorted(by_device.items()):
        if not 0 <= device < len(group):
            faults.append((device, f"the devices are 0 to {len(group) - 1}"))
            continue
        fault = _fault(upload, codecs[group[device]], sketch_shapes[group[device]])
        if copies and all(_is_same(upload, copy) for copy in copies):
            faults.append((device, "it came twice, and counts once"))
        elif copies:
            fault = "it came twice with different contents"
        if fault is None:
            accepted.append(upload)
            continue
        faults.append((device, fault))
        if fault.startswith(_NOT_FINITE):
            diverged_groups.add(int(group[device]))
    return Screened(accepted, faults, frozenset(diverged_groups))


def _fault(upload: Upload, codec: Codec, sketch_shape: Shape | None) -> str | None:
    if upload.symbols.shape != (codec.length,):
        return f"it has the wrong length, {upload.symbols.size} and not {codec.length}"
    if {name: array.shape for name, array in upload.buffers.items()} != codec.layout.side:
        return "its buffers do not match the model's"
    if (None if upload.sketch is None else upload.sketch.shape) != sketch_shape:
        return "its sketch has the wrong shape"
    if array := upload.not_finite or first_not_finite(upload.buffers):
        return f"{_NOT_FINITE}, since the array '{array}' holds NaN or infinity"
    is_sketch_finite = upload.sketch is None or np.isfinite(upload.sketch).all()
    if not is_sketch_finite or not all(map(math.isfinite, (upload.mean, upload.std, energy(upload.symbols)))):
        return _NOT_FINITE
    if not 0 < upload.examples < math.inf or upload.std < 0:
        return "it reports no examples, or a negative standard deviation"
    return None


def _is_same(first: Upload, second: Upload) -> bool:
    has_same_report = (first.mean, first.std, first.examples) == (second.mean, second.std, second.examples)
    return has_same_report and np.array_equal(first.symbols, second.symbols)
