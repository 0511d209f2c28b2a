"""Leaving out the uploads that would spoil a round, with one warning for each device and cause."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.strategies.encodings.upload import Upload

logger = logging.getLogger("flower_ota")

_NOT_FINITE = "it is not finite"


class Screen:
    """Checks uploads against their groups' codecs. `not_finite` holds the last round's groups with a NaN."""

    def __init__(self, group: IntArray, codecs: Sequence[Codec], lengths: Sequence[Sequence[int]]) -> None:
        self._group, self._codecs = group.tolist(), codecs
        self._sketches = [codec.sketch_shape(own) for codec, own in zip(codecs, lengths, strict=True)]
        self._warned: set[tuple[int, str]] = set()
        self.not_finite: set[int] = set()

    def accepted(self, server_round: int, uploads: Iterable[Upload]) -> dict[int, Upload]:
        """Return the good uploads, by device and in order."""
        by_device, accepted, self.not_finite = defaultdict(list), {}, set()
        for upload in uploads:
            by_device[upload.device].append(upload)
        for device, (upload, *copies) in sorted(by_device.items()):
            fault = self._fault(upload)
            if copies and all(_same(upload, copy) for copy in copies):
                self._warn(server_round, device, "it came twice, and counts once")
            elif copies:
                fault = "it came twice with different contents"
            if fault is None:
                accepted[device] = upload
                continue
            self._warn(server_round, device, fault)
            if fault == _NOT_FINITE:
                self.not_finite.add(self._group[device])
        return accepted

    def _warn(self, server_round: int, device: int, fault: str) -> None:
        if (device, fault) not in self._warned:
            self._warned.add((device, fault))
            logger.warning("Round %d: an upload of device %d is left out: %s.", server_round, device, fault)

    def _fault(self, upload: Upload) -> str | None:
        if not 0 <= upload.device < len(self._group):
            return f"the devices are 0 to {len(self._group) - 1}"
        group = self._group[upload.device]
        codec = self._codecs[group]
        if upload.symbols.shape != (codec.length,):
            return f"it has the wrong length, {upload.symbols.size} and not {codec.length}"
        if {name: array.shape for name, array in upload.side.items()} != codec.layout.side:
            return "its buffers do not match the model's"
        if (None if upload.sketch is None else upload.sketch.shape) != self._sketches[group]:
            return "its sketch has the wrong shape"
        if not upload.is_finite:
            return _NOT_FINITE
        if not 0 < upload.examples < math.inf or upload.std < 0:
            return "it reports no examples, or a negative standard deviation"
        return None


def _same(first: Upload, second: Upload) -> bool:
    reports = [(upload.mean, upload.std, upload.examples) for upload in (first, second)]
    return reports[0] == reports[1] and np.array_equal(first.symbols, second.symbols)
