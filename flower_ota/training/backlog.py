"""The training that is still under way between two rounds, with `late: stale`.

A slow device is not really called while it works. The server only remembers the model from which it began,
and calls it with that model in the round in which it is ready. So every engine gives the same results, and a
checkpoint holds one model for each such round, and not one update for each device.
"""

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, IntArray
from flower_ota.channel.memory import JobMemory
from flower_ota.strategies.encodings.codec import Downlink

_MODEL = "earlier model"


class Backlog:
    """A view of the job's memory. Its arrays have one entry for each of the K devices.

    Attributes:
        first_round: The round in which the device began its present training, or 0 if it is idle.
        seconds_left: The time that it still needs.
    """

    def __init__(self, memory: JobMemory, group: IntArray) -> None:
        self._memory = memory
        self._group = group
        kept = memory.setdefault("backlog", {})
        self.first_round: IntArray = kept.setdefault("first_round", np.zeros(len(group), np.int64))
        self.seconds_left: FloatArray = kept.setdefault("seconds_left", np.zeros(len(group)))

    @property
    def busy(self) -> BoolArray:
        """Mark the devices that have an update to finish, or to send."""
        return self.first_round > 0

    def add(self, devices: IntArray, seconds: FloatArray, downlink: Downlink) -> None:
        """Note that some devices of one group have begun to train from a downlink, for so many seconds."""
        if len(devices):
            self.first_round[devices] = downlink.server_round
            self.seconds_left[devices] = seconds
            self._memory[self._name(devices[0])] = dict(downlink.model)

    def earlier_downlink(self, device: int) -> Downlink:
        """Return the downlink from which a busy device began. A job of tasks has one exchange in a round."""
        first_round = int(self.first_round[device])
        return Downlink(first_round, first_round, dict(self._memory[self._name(device)]))

    def remove(self, devices: IntArray) -> None:
        """Note that these devices are done, and forget the models that no device works on any more."""
        names = {self._name(device) for device in devices}
        self.first_round[devices] = 0
        self.seconds_left[devices] = 0
        for name in names - {self._name(device) for device in np.flatnonzero(self.busy).tolist()}:
            del self._memory[name]

    def let_pass(self, seconds: float) -> None:
        """Let the busy devices work for so long."""
        self.seconds_left[:] = (self.seconds_left - seconds).clip(min=0)

    def _name(self, device: int) -> str:
        return f"{_MODEL} {self._group[device]} {self.first_round[device]}"
