"""Finding the uploads that would spoil an exchange. One NaN on the air would reach every group."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import BoolArray, IntArray
from flower_ota.channel.exchange import Upload
from flower_ota.strategies.encodings.codec import Codec, first_not_finite
from flower_ota.strategies.encodings.normalisation import energies

_NOT_FINITE = "it is not finite"

Shape = tuple[int, ...]


class Screened(NamedTuple):
    """The outcome of the screening.

    Attributes:
        accepted: For each group that has any good upload, all of them as one, in the devices' order.
        faults: Each fault, with its device.
        diverged_groups: The groups that lost an upload because it was not finite.
    """

    accepted: dict[int, Upload]
    faults: list[tuple[int, str]]
    diverged_groups: frozenset[int]


def screen(
    uploads: Iterable[Upload],
    group: IntArray,
    present: BoolArray,
    codecs: Sequence[Codec],
    sketch_shapes: Sequence[Shape | None],
) -> Screened:
    """Check the uploads against their groups' codecs and sketches, and keep those of the `present` devices.

    `group` gives each device's group, (K,).
    """
    by_group = defaultdict(list)
    faults = []
    for upload in uploads:
        if not 0 <= upload.devices[0] < len(group):
            faults.append((int(upload.devices[0]), f"the devices are 0 to {len(group) - 1}"))
            continue
        number = int(group[upload.devices[0]])
        if fault := _fault_of_shape(upload, codecs[number], sketch_shapes[number]):
            faults += [(device, fault) for device in upload.devices.tolist()]
        else:
            by_group[number].append(upload)

    accepted = {}
    diverged_groups = set()
    for number, parts in sorted(by_group.items()):
        upload = Upload.joined(parts)
        row_faults = _faults_of_values(upload) | _faults_of_copies(upload)
        faults += [(int(upload.devices[row]), fault) for row, fault in sorted(row_faults.items())]
        if any(fault.startswith(_NOT_FINITE) for fault in row_faults.values()):
            diverged_groups.add(number)

        is_good = present[upload.devices]
        is_good[list(row_faults)] = False
        rows = np.flatnonzero(is_good)
        rows = rows[np.argsort(upload.devices[rows])]
        if np.array_equal(rows, np.arange(len(is_good))):
            accepted[number] = upload  # This is the usual case, which needs no copy of the symbols.
        elif len(rows):
            accepted[number] = upload.rows(rows)
    return Screened(accepted, faults, frozenset(diverged_groups))


def _fault_of_shape(upload: Upload, codec: Codec, sketch_shape: Shape | None) -> str | None:
    if upload.symbols.shape[1:] != (codec.length,):
        return f"it has the wrong length, {upload.symbols[0].size} and not {codec.length}"
    if {name: array.shape[1:] for name, array in upload.buffers.items()} != codec.layout.side:
        return "its buffers do not match the model's"
    if (None if upload.sketch is None else upload.sketch.shape[1:]) != sketch_shape:
        return "its sketch has the wrong shape"
    return None


def _faults_of_values(upload: Upload) -> dict[int, str]:
    """Return the fault of each row that has one."""
    with np.errstate(over="ignore", invalid="ignore"):
        is_finite = np.isfinite(upload.mean) & np.isfinite(upload.std) & np.isfinite(energies(upload.symbols))
    for array in (*upload.buffers.values(), *([] if upload.sketch is None else [upload.sketch])):
        is_finite &= np.isfinite(array).reshape(len(array), -1).all(axis=1)
    has_examples = (upload.examples > 0) & (upload.examples < math.inf)

    faults = {}
    for row in np.flatnonzero(~has_examples | (upload.std < 0)).tolist():
        faults[row] = "it reports no examples, or a negative standard deviation"
    for row in np.flatnonzero(~is_finite).tolist():
        buffers = {name: array[row] for name, array in upload.buffers.items()}
        name = upload.not_finite.get(int(upload.devices[row])) or first_not_finite(buffers)
        faults[row] = (
            f"{_NOT_FINITE}, since the array '{name}' holds NaN or infinity" if name else _NOT_FINITE
        )
    return faults


def _faults_of_copies(upload: Upload) -> dict[int, str]:
    """Return the rows that must go because their device has several. Of equal rows, the first stays."""
    devices, counts = np.unique(upload.devices, return_counts=True)
    faults: dict[int, str] = {}
    for device in devices[counts > 1]:
        first, *copies = np.flatnonzero(upload.devices == device).tolist()
        contents = (upload.mean, upload.std, upload.examples, upload.symbols)
        if all(np.array_equal(array[first], array[copy]) for array in contents for copy in copies):
            faults |= dict.fromkeys(copies, "it came twice, and counts once")
        else:
            faults |= dict.fromkeys([first, *copies], "it came twice with different contents")
    return faults
