"""The uplink that all groups share: it screens a round's uploads and sends them through the channel once."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.arrays import FloatArray, Memory, Vector
from flower_ota.channel.design.choose import stopped_too_soon
from flower_ota.channel.link.base import Reception, Senders, Signal
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.sound.statistics import StatisticsCache
from flower_ota.channel.transmit.burst import superpose
from flower_ota.strategies.encodings.encoding import Encoding
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Layout

logger = logging.getLogger("flower_ota")

_NOT_FINITE = "it is not finite"


@dataclass(frozen=True)
class Delivery:
    """One group's round: the accepted uploads, their weights γ, and the received estimate of Σγν·s.

    `exact` is the sum itself, which only a simulation can know. It serves the metrics alone.
    """

    uploads: list[Upload]
    gamma: FloatArray
    received: Vector
    exact: Vector
    mse_predicted: float = 0.0
    fronthaul_scalars: float = 0
    costs: dict[str, float] = field(default_factory=dict)


class Uplink:
    """Collects all groups' uploads with `load`; each group's strategy then calls `deliver`.

    The first such call sends the round, and leaves all that the link returned in `reception`.
    """

    def __init__(
        self,
        network: Network,
        radio: Radio,
        scheme: Scheme,
        groups: Sequence[Senders],
        layouts: Sequence[Layout],
        streams: Streams,
        cache: StatisticsCache | None = None,
        model: ChannelModel = rayleigh,
    ) -> None:
        self.layouts, self._scheme, self._hertz = layouts, scheme, 1e6 * radio.bandwidth_mhz
        self.encoding = Encoding(scheme, [layout.length for layout in layouts], streams)
        groups = [replace(each, length=n) for each, n in zip(groups, self.encoding.lengths, strict=True)]
        on_air = scheme.receiver != "error-free"
        self.air = Air(network, radio, scheme, groups, streams, cache, model) if on_air else None
        self.remember_in({})
        self._group = [g for g, group in enumerate(groups) for _ in range(group.devices)]
        self._warned: set[tuple[int, str]] = set()
        self._stopped_early = False
        self.load(0, [])

    def remember_in(self, memory: dict[str, Memory]) -> None:
        """Keep all that lasts from round to round there, by owner."""
        self.encoding.memory = memory
        if self.air:
            self.air.remember_in(memory)

    def load(self, server_round: int, uploads: Iterable[Upload]) -> None:
        """Begin a round. Uploads that would spoil it are left out, with one warning a device and cause."""
        self._round = server_round
        self.reception: Reception | None = None
        self._accepted: list[list[Upload]] = [[] for _ in self.layouts]
        self._not_finite: set[int] = set()
        by_device = defaultdict(list)
        for upload in uploads:
            by_device[upload.device].append(upload)
        for device, (upload, *copies) in sorted(by_device.items()):
            fault = self._fault(upload)
            if copies and all(_same(upload, copy) for copy in copies):
                self._warn(device, "it came twice, and counts once")
            elif copies:
                fault = "it came twice with different contents"
            if fault is None:
                self._accepted[self._group[device]].append(upload)
                continue
            self._warn(device, fault)
            if fault == _NOT_FINITE:
                self._not_finite.add(self._group[device])

    def _warn(self, device: int, fault: str) -> None:
        if (device, fault) not in self._warned:
            self._warned.add((device, fault))
            logger.warning("Round %d: an upload of device %d is left out: %s.", self._round, device, fault)

    def _warn_of_early_stop(self, reception: Reception, scheme: Scheme) -> None:
        for chosen in reception.designs:
            if not self._stopped_early and (warning := stopped_too_soon(chosen, scheme)):
                self._stopped_early = True
                logger.warning("Round %d: %s", self._round, warning)

    def _fault(self, upload: Upload) -> str | None:
        if not 0 <= upload.device < len(self._group):
            return f"the devices are 0 to {len(self._group) - 1}"
        group = self._group[upload.device]
        layout, length = self.layouts[group], self.encoding.lengths[group]
        if upload.symbols.shape != (length,):
            return f"it has the wrong length, {upload.symbols.size} and not {length}"
        if {name: array.shape for name, array in upload.side.items()} != layout.side:
            return "its buffers do not match the model's"
        if (None if upload.sketch is None else upload.sketch.shape) != self.encoding.sketch_shape(length):
            return "its sketch has the wrong shape"
        if not upload.is_finite:
            return _NOT_FINITE
        if not 0 < upload.examples < math.inf or upload.std < 0:
            return "it reports no examples, or a negative standard deviation"
        return None

    def has_diverged(self, group: int) -> bool:
        """Tell whether the group has uploads that are not finite, and no good one."""
        return group in self._not_finite and not self._accepted[group]

    def _weights(self, group: int) -> tuple[FloatArray, FloatArray]:
        """Return γ, renormalised over the accepted uploads, and γν."""
        examples = np.array([upload.examples for upload in self._accepted[group]], dtype=float)
        gamma = examples / examples.sum()
        return gamma, gamma * [upload.std for upload in self._accepted[group]]

    def deliver(self, group: int) -> Delivery | None:
        """Return a group's share of the loaded round, or None if none of its devices uploaded."""
        uploads = self._accepted[group]
        if not uploads:
            return None
        gamma, target = self._weights(group)
        exact = superpose(target[None], [upload.symbols for upload in uploads])[0]
        if self.air is None:
            return Delivery(uploads, gamma, exact, exact)
        if self.reception is None:
            signals = {
                upload.device: Signal(upload.symbols, float(gain), upload.sketch)
                for g, accepted in enumerate(self._accepted)
                for upload, gain in zip(accepted, self._weights(g)[1], strict=True)
            }
            self.reception = self.air.send(self._round, signals)
            self._warn_of_early_stop(self.reception, self._scheme)
        sent, uses = self.reception, float(self.reception.channel_uses[group])
        costs = {
            "channel_uses": round(uses),
            "air_seconds": uses / self._hertz,
            "energy_joules": float(sent.radiated[group]) / 1000 / self._hertz,
        }
        predicted = float(sent.mse[group])
        return Delivery(uploads, gamma, sent.sums[group], exact, predicted, sent.fronthaul_scalars, costs)


def _same(first: Upload, second: Upload) -> bool:
    reports = [(upload.mean, upload.std, upload.examples) for upload in (first, second)]
    return reports[0] == reports[1] and np.array_equal(first.symbols, second.symbols)
