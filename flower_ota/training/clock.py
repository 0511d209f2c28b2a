"""The simulated clock. It decides who misses the deadline, and charges for the wait and the computing.

A round is the broadcast, the wait and the uplink. The wait ends when every device that is working is ready,
or at the deadline. The groups share the air, so all of them wait for the slowest. No real time is measured.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import BoolArray, FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.scenario import Scenario
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.backlog import Backlog
from flower_ota.training.speeds import DeviceSpeeds

# A device that needs exactly as long as the deadline is on time, whatever the rounding.
_ON_TIME = 1 + 1e-9


class Clock:
    """The time of one exchange. Devices are numbered across all groups, from 0 to K − 1.

    Args:
        scenario: The job's radio and scheme.
        speeds: Each group's processors.
        server_round: The round.
        backlog: With `late: stale`, the training that has been under way since earlier rounds.
        broadcast_seconds: How long the devices of that backlog have already worked in this round.

    Attributes:
        is_late: Marks the devices that are still training at the deadline.
        staleness: For a device that sends, the rounds since it got the model from which it began.
    """

    def __init__(
        self,
        scenario: Scenario,
        speeds: list[DeviceSpeeds],
        server_round: int,
        backlog: Backlog | None = None,
        broadcast_seconds: float = 0.0,
    ) -> None:
        self._scenario = scenario
        self._speeds = speeds
        self._server_round = server_round
        self._backlog = backlog
        self._broadcast_seconds = broadcast_seconds
        self._deadline = scenario.scheme.deadline_seconds or math.inf
        devices = len(scenario.group)
        self.is_late: BoolArray = np.zeros(devices, bool)
        self.staleness: IntArray = np.zeros(devices, np.int64)
        self._seconds = np.zeros(devices)
        self._joules = np.zeros(devices)
        self._wait_of_group = np.zeros(len(speeds))
        self._was_busy = backlog.busy if backlog else np.zeros(devices, bool)
        if backlog:
            backlog.let_pass(broadcast_seconds)

    def is_busy(self, device: int) -> bool:
        """Tell whether a device began its present training in an earlier round."""
        return bool(self._was_busy[device])

    def task_calls_on_time(self, group: int, calls: Mapping[int, Call]) -> dict[int, Call]:
        """Return the calls of those of a task's devices that are ready by the deadline.

        The samples of a task are known beforehand, so a late device need not train at all.
        """
        if not calls:
            return {}
        speeds = self._speeds[group]
        devices = np.array(list(calls))
        beginning = devices[~self._was_busy[devices]]
        call = calls[int(devices[0])]
        assert call.downlink is not None
        first = speeds.place.first_device
        local_steps = call.downlink.local_steps(first + np.arange(speeds.place.group.devices))
        seconds = speeds.task_seconds(self._server_round, local_steps)[beginning - first]
        self._begin(group, beginning, seconds, self._deadline)
        self._wait_beside_others(group, self._wait_for(beginning, seconds, self._deadline))
        on_time = {device: calls[device] for device in beginning[~self.is_late[beginning]].tolist()}
        if self._backlog is None:
            return on_time

        is_late = self.is_late[beginning]
        self._backlog.add(beginning[is_late], seconds[is_late], call.downlink)
        return on_time | self._stale_calls(group, devices[self._was_busy[devices]], call)

    def late_app_devices(self, group: int, replies: Mapping[int, Reply], limit: float) -> set[int]:
        """Return the devices of an app whose training replies miss the deadline, or the app's own `limit`.

        Only a reply tells how many examples a device of an app has trained on.
        """
        speeds = self._speeds[group]
        examples = {k: _examples(reply, speeds) for k, reply in replies.items() if reply.content is not None}
        devices = np.array(list(examples), np.int64)
        per_sample = speeds.seconds_per_sample(self._server_round)[devices - speeds.place.first_device]
        seconds = np.array(list(examples.values())) * per_sample
        deadline = min(self._deadline, limit)

        # An app that sends its training messages a few at a time waits for each batch in turn.
        self._wait_of_group[group] += self._wait_for(devices, seconds, deadline)
        self._begin(group, devices, seconds, deadline)
        return set(devices[self.is_late[devices]].tolist())

    def charge(self, ledger: Ledger) -> Ledger:
        """Return the exchange's ledger with the wait and the computing, and let the rest of its time pass."""
        charged = replace(
            ledger,
            status=np.where(self.is_late, Status.LATE, ledger.status),
            compute_seconds=self._seconds,
            compute_joules=self._joules,
            staleness=self.staleness.astype(float),
            wait_seconds=float(self._wait_of_group.max()),
        )
        if self._backlog:
            self._backlog.let_pass(charged.seconds(self._scenario.radio) - self._broadcast_seconds)
        return charged

    def _begin(self, group: int, devices: IntArray, seconds: FloatArray, deadline: float) -> None:
        """Charge for the training that these devices begin. Work that is dropped stops at the deadline."""
        worked = seconds if self._backlog else seconds.clip(max=deadline)
        self._seconds[devices] += seconds
        self._joules[devices] += self._speeds[group].watts * worked

    def _wait_for(self, devices: IntArray, seconds: FloatArray, deadline: float) -> float:
        """Return the wait for devices that need so many more seconds, and mark those that are late."""
        self.is_late[devices] = seconds > deadline * _ON_TIME
        return float(min(deadline, seconds.max(initial=0)))

    def _wait_beside_others(self, group: int, wait: float) -> None:
        """Count a wait that runs at the same time as the group's other waits."""
        self._wait_of_group[group] = max(self._wait_of_group[group], wait)

    def _stale_calls(self, group: int, busy: IntArray, call: Call) -> dict[int, Call]:
        """Return the calls of those `busy` devices that are now ready, each with the model it began from."""
        backlog = self._backlog
        assert backlog is not None
        assert call.downlink is not None
        self._wait_beside_others(group, self._wait_for(busy, backlog.seconds_left[busy], self._deadline))
        ready = busy[~self.is_late[busy]]
        self.staleness[ready] = self._server_round - backlog.first_round[ready]

        calls: dict[int, Call] = {}
        for staleness in np.unique(self.staleness[ready]):
            alike = ready[self.staleness[ready] == staleness].tolist()
            downlink = replace(call.downlink, earlier=backlog.earlier_downlink(alike[0]))
            calls |= dict.fromkeys(alike, replace(call, downlink=downlink))
        backlog.remove(ready)
        return calls


def _examples(reply: Reply, speeds: DeviceSpeeds) -> float:
    """Return the number of examples in an app's training reply."""
    from flower_ota.strategies.apps.contents import metrics_in  # A run of tasks imports nothing of the apps'.

    assert reply.content is not None
    examples = metrics_in(reply.content)[1] if speeds.takes_time else 0.0
    if examples is None or not 0 <= examples < math.inf:
        raise InputError(
            f"groups.{speeds.name}.compute: a training reply of the app gives no number of examples, from "
            "which the device's time follows. Let it hold a MetricRecord with num-examples."
        )
    return examples
