"""Which devices answer the server in an exchange, and the calls that reach them."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import Memory
from flower_ota.channel.exchange import Schedule
from flower_ota.tasks.calls import Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.clock import Clock
from flower_ota.training.devices import Fleet

# For each group, something for each of its devices, by the device's number in the group.
CallsByGroup = Mapping[int, Mapping[int, Call]]
RepliesByGroup = dict[int, dict[int, Reply]]


class Attendance:
    """Passes one exchange's calls on to the fleet. A device that is absent gets no call to train.

    A device is absent if it is not scheduled, has no link, or drops out. One that is late gives no reply.

    Attributes:
        clock: The exchange's simulated time, or None if the job has no clock.
    """

    def __init__(
        self,
        fleet: Fleet,
        places: list[GroupPlace],
        schedule: Schedule,
        server_round: int,
        stream_counter: int,
        clock: Clock | None = None,
    ) -> None:
        self.clock = clock
        self.server_round = server_round
        self.stream_counter = stream_counter
        self._fleet = fleet
        self._places = places
        self._schedule = schedule
        self._was_asked_to_train = np.zeros(len(schedule.present), bool)

    @property
    def schedule(self) -> Schedule:
        """The schedule, in which a device that a Flower app has not sampled for training is not present."""
        return replace(self._schedule, present=self._schedule.present & self._was_asked_to_train)

    def calls_that_arrive(self, calls: CallsByGroup) -> dict[int, Call]:
        """Return the calls by the device's number among all, without the absent devices' training."""
        arriving: dict[int, Call] = {}
        for group, group_calls in calls.items():
            place = self._places[group]
            of_group = {}
            for number, call in sorted(group_calls.items()):
                device = place.first_device + number
                is_training = call.is_training
                if is_training:
                    self._was_asked_to_train[device] = True
                if not (is_training and self._is_absent(place, device)):
                    of_group[device] = call
            if self.clock and place.group.task is not None:
                of_group = self.clock.task_calls_on_time(group, of_group)
            arriving |= of_group
        return arriving

    def collect(self, calls: CallsByGroup, device_memories: dict[int, Memory]) -> RepliesByGroup:
        """Call the devices of several groups, wait once for all, and return the replies that have come."""
        arriving = self.calls_that_arrive(calls)
        replies = self._fleet.collect(self.server_round, arriving, device_memories) if arriving else {}
        by_group = {}
        for group, group_calls in calls.items():
            first = self._places[group].first_device
            late = self._late_replies(group, group_calls, replies)
            answered = [k for k in sorted(group_calls) if first + k in replies and first + k not in late]
            by_group[group] = {k: replies[first + k] for k in answered}
        return by_group

    def is_late(self, device: int) -> bool:
        """Tell whether a device, by its number among all, has missed the deadline."""
        return bool(self.clock and self.clock.is_late[device])

    def _late_replies(self, group: int, calls: Mapping[int, Call], replies: dict[int, Reply]) -> set[int]:
        """Return the devices of an app whose training replies come too late."""
        place = self._places[group]
        if self.clock is None or place.group.task is not None:
            return set()
        training = {place.first_device + number: call for number, call in calls.items() if call.is_training}
        time_limit = min((call.time_limit for call in training.values()), default=math.inf)
        trained = {device: replies[device] for device in training if device in replies}
        return self.clock.late_app_devices(group, trained, time_limit)

    def _is_absent(self, place: GroupPlace, device: int) -> bool:
        if not self._schedule.present[device]:
            return True
        if self.clock and self.clock.is_busy(device):
            return False
        chance = place.group.dropout
        return chance > 0 and place.streams.get("dropout", self.stream_counter, device).random() < chance
