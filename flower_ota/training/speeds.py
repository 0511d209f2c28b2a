"""How long a group's devices take to train, in simulated time. `Compute` has the formula."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.config.compute import Compute
from flower_ota.tasks.partition import samples_in_a_round, stated_sizes
from flower_ota.tasks.task import GroupPlace, Learner


class DeviceSpeeds:
    """The processors of one group's devices, in one trial. Its arrays have one entry for each device.

    Args:
        name: The group's name in the config.
        place: The group.
        learner: Returns its task's learner. It is called only if the config does not give the devices' sizes.

    Attributes:
        takes_time: Whether any of the devices needs any time.
        watts: The power that a device takes while it trains.
    """

    def __init__(self, name: str, place: GroupPlace, learner: Callable[[], Learner]) -> None:
        self.name = name
        self.place = place
        self._learner = learner
        self._compute = place.group.compute or Compute()
        self.takes_time = self._compute.takes_time
        self.watts = self._compute.watts

    def seconds_per_sample(self, server_round: int) -> FloatArray:
        """Return each device's time for one sample in this round."""
        compute = self._compute
        lasting = self._standard_normal("compute spread", 0)
        in_round = self._standard_normal("compute jitter", server_round)
        slowness = np.exp(compute.spread * lasting + compute.jitter * in_round)
        return np.asarray(np.array(compute.seconds_per_sample) * slowness)

    def task_seconds(self, server_round: int) -> FloatArray:
        """Return the time that each device of a task needs for the training that it begins in this round."""
        if not self.takes_time:
            return np.zeros(self.place.group.devices)
        return self._samples * self.seconds_per_sample(server_round)

    @cached_property
    def _samples(self) -> IntArray:
        sizes = stated_sizes(self.place.group)
        return samples_in_a_round(self.place.group, np.array(sizes) if sizes else self._learner().sizes)

    def _standard_normal(self, purpose: str, server_round: int) -> FloatArray:
        rng = self.place.streams.get(purpose, server_round, self.place.index)
        return rng.standard_normal(self.place.group.devices)
