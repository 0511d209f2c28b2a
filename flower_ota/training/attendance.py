"""Which devices answer the server in an exchange, and the calls that reach them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import Memory
from flower_ota.channel.exchange import Schedule
from flower_ota.tasks.calls import Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.devices import Fleet

# For each group, something for each of its devices, by the device's number in the group.
CallsByGroup = Mapping[int, Mapping[int, Call]]
RepliesByGroup = dict[int, dict[int, Reply]]


class Attendance:
    """Passes one exchange's calls on to the fleet. A device that is absent gets no call to train.

    A device is absent if it is not scheduled, has no link, or drops out.
    """

    def __init__(
        self,
        fleet: Fleet,
        places: list[GroupPlace],
        schedule: Schedule,
        server_round: int,
        stream_counter: int,
    ) -> None:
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
        arriving = {}
        for group, group_calls in calls.items():
            place = self._places[group]
            for number, call in sorted(group_calls.items()):
                device = place.first_device + number
                is_training = call.is_training
                if is_training:
                    self._was_asked_to_train[device] = True
                if not (is_training and self._is_absent(place, device)):
                    arriving[device] = call
        return arriving

    def collect(self, calls: CallsByGroup, device_memories: dict[int, Memory]) -> RepliesByGroup:
        """Call the devices of several groups, wait once for all, and return the replies that have come."""
        arriving = self.calls_that_arrive(calls)
        replies = self._fleet.collect(self.server_round, arriving, device_memories) if arriving else {}
        by_group = {}
        for group, group_calls in calls.items():
            first = self._places[group].first_device
            by_group[group] = {k: replies[first + k] for k in sorted(group_calls) if first + k in replies}
        return by_group

    def _is_absent(self, place: GroupPlace, device: int) -> bool:
        if not self._schedule.present[device]:
            return True
        chance = place.group.dropout
        return chance > 0 and place.streams.get("dropout", self.stream_counter, device).random() < chance
