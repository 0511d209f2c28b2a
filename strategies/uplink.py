"""The uplink that all groups share: it sends a round's uploads through the channel once, and decodes them."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from flower_ota.channel.air import Air
from flower_ota.channel.arrays import Vector
from flower_ota.channel.design.choose import stopped_too_soon
from flower_ota.channel.link.base import Reception
from flower_ota.channel.privacy import has_privacy, spent_epsilon
from flower_ota.strategies.encodings.codec import Codec, Downlink
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.measures import cost_measures, error_measures
from flower_ota.strategies.robust import send_in_parts
from flower_ota.strategies.screening import Screen

logger = logging.getLogger("flower_ota")

_SILENCED = (
    "The solver gives some devices no power, and their weight is lost from the average. To leave devices "
    "out, use the key scheduler, or set unbiased."
)


class Uplink:
    """Collects all groups' uploads with `load`; each group then gets its next model from `recover`."""

    def __init__(self, air: Air, layouts: Sequence[Layout]) -> None:
        self.air, self.layouts, scenario = air, list(layouts), air.scenario
        self.codecs = [Codec(scenario.scheme, each, g, scenario.streams) for g, each in enumerate(layouts)]
        self._lengths = tuple(codec.length for codec in self.codecs)
        self._beside = [(own,) if scenario.takes_turns else self._lengths for own in self._lengths]
        self._screen = Screen(scenario.group, self.codecs, self._beside)
        self._warned: set[str] = set()
        for warning in air.warnings(self._lengths):
            logger.warning("%s", warning)
        self.load(0, [])

    def downlink(self, group: int, server_round: int, model: Arrays) -> Downlink:
        """Return what a group's devices are told with this model."""
        message = self.air.memory.get(f"broadcast {group}", {})
        return Downlink(server_round, model, self._beside[group], dict(message))

    def encode(self, device: int, trained: Arrays, examples: float, downlink: Downlink) -> Upload:
        """Return the upload of a device that does not encode by itself. Its memory is kept here."""
        codec = self.codecs[int(self.air.scenario.group[device])]
        memory = self.air.memory.setdefault(f"encoder {device}", {})
        return codec.encode(device, trained, examples, downlink, memory)

    def load(self, server_round: int, uploads: Iterable[Upload]) -> None:
        """Begin a round. Uploads that would spoil it are left out."""
        self._round = server_round
        self._uploads = self._screen.accepted(server_round, uploads)
        self._reception: Reception | None = None
        self._medians: list[Vector] = []

    @property
    def reception(self) -> Reception:
        """All that the air has made of the loaded round, which is sent when this is first read."""
        if self._reception is None:
            uploads = list(self._uploads.values())
            if self.air.scenario.scheme.subgroups > 1:
                self._reception, self._medians = send_in_parts(self.air, self._round, uploads, self._lengths)
            else:
                self._reception = self.air.send(self._round, uploads, self._lengths)
            self._check_designs(self._reception)
        return self._reception

    def _check_designs(self, reception: Reception) -> None:
        scheme, senders = self.air.scenario.scheme, reception.senders
        for chosen in reception.designs:
            self._warn_once("stopped", stopped_too_soon(chosen, scheme))
        if "solver" in scheme.own_code and (senders.sent != (senders.share > 0)).any():
            self._warn_once("silenced", _SILENCED if not scheme.unbiased else None)

    def _warn_once(self, cause: str, warning: str | None) -> None:
        if warning and cause not in self._warned:
            self._warned.add(cause)
            logger.warning("Round %d: %s", self._round, warning)

    def recover(self, group: int, previous: Arrays) -> tuple[Arrays, dict[str, float]]:
        """Return the group's model that follows `previous`, and the round's measures.

        If nothing of the group arrives, or the result is not finite, the model stays as it was.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return self._recover(group, previous)

    def _recover(self, group: int, previous: Arrays) -> tuple[Arrays, dict[str, float]]:
        reception, scenario, codec = self.reception, self.air.scenario, self.codecs[group]
        senders, memory = reception.senders, self.air.memory
        devices = senders.of_group(group)
        uploads = [self._uploads[device] for device in devices.tolist()]
        downlink = self.downlink(group, self._round, previous)
        measures = cost_measures(reception, scenario, group, uploads, codec.layout, downlink)
        if has_privacy(scenario):
            measures["epsilon"] = spent_epsilon(scenario, group, memory)
        counted = senders.sent[devices] | (not scenario.scheme.averages_senders)
        if not counted.any():
            return previous, {"diverged": int(not uploads and group in self._screen.not_finite), **measures}

        exact = self._medians[group] if self._medians else senders.exact_sum(group)
        received = reception.sums[group] if scenario.scheme.has_radio else exact
        mean = senders.group_mean(group)
        own = memory.setdefault(f"decoder {group}", {})
        desired = codec.vector(exact + mean, replace(downlink, broadcast=dict(downlink.broadcast)), dict(own))
        vector = codec.vector(received + mean, downlink, own)
        memory[f"broadcast {group}"] = downlink.broadcast
        gamma = senders.share[devices]
        if not counted.all():
            gamma = gamma * counted / (gamma @ counted)
        recovered = codec.model(vector, uploads, gamma, previous)
        measures |= error_measures(
            reception, group, exact, received, codec.step(desired, previous), vector - desired
        )
        return recovered or previous, {"diverged": int(recovered is None), **measures}
