"""How long a group's devices take to train, in simulated time. `Compute` has the formula."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.scheme import Scheme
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

    def seconds_per_sample(self, server_round: int | None) -> FloatArray:
        """Return each device's time for one sample in this round, or with None without any round's jitter."""
        compute = self._compute
        lasting = self._standard_normal("compute spread", 0)
        in_round = 0 if server_round is None else self._standard_normal("compute jitter", server_round)
        slowness = np.exp(compute.spread * lasting + compute.jitter * in_round)
        return np.asarray(np.array(compute.seconds_per_sample) * slowness)

    def task_seconds(self, server_round: int | None, local_steps: IntArray | int = 0) -> FloatArray:
        """Return the time that each device of a task needs for the training that it begins in this round.

        A device whose `local_steps` are 0 trains as its group's settings say.
        """
        group = self.place.group
        if not self.takes_time:
            return np.zeros(group.devices)
        told = local_steps * np.minimum(self._sizes, group.batch_size or self._sizes)
        samples = np.where(told > 0, told, samples_in_a_round(group, self._sizes))
        return np.asarray(samples * self.seconds_per_sample(server_round))

    def usual_seconds(self) -> FloatArray:
        """Return the time that a scheduler can expect of each device. That of an app is not known."""
        if self.takes_time and self.place.group.task is None:
            return np.full(self.place.group.devices, np.nan)
        return self.task_seconds(None)

    @cached_property
    def _sizes(self) -> IntArray:
        sizes = stated_sizes(self.place.group)
        return np.array(sizes) if sizes else self._learner().sizes

    def _standard_normal(self, purpose: str, server_round: int) -> FloatArray:
        rng = self.place.streams.get(purpose, server_round, self.place.index)
        return rng.standard_normal(self.place.group.devices)


def seconds_for_scheduler(scheme: Scheme, speeds: Sequence[DeviceSpeeds]) -> FloatArray | None:
    """Return the usual training time of all groups' devices, if a user's scheduler is there to read it."""
    if "scheduler" not in scheme.own_code:
        return None
    return np.concatenate([of_group.usual_seconds() for of_group in speeds])
