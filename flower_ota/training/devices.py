"""The interface through which a server reaches its devices, and the devices of this process."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from flower_ota.channel.arrays import Memory, Vector
from flower_ota.config.jobs import Job
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.setup import Setup
from flower_ota.training.uploading import task_upload
from flower_ota.usercode.calling import seeded
from flower_ota.usercode.record import CodeRecord


class Fleet(Protocol):
    """All of a job's devices, wherever they run."""

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        """Call these devices, and return the replies that arrive, by device.

        A device that answers has its entry in `memory` brought up to date.
        """

    def imported(self) -> CodeRecord:
        """Return the users' files that the devices have imported."""


def group_of_each_device(job: Job) -> list[int]:
    """Return each device's group; devices are numbered group by group."""
    return [group for group, size in enumerate(job.settings.group_sizes) for _ in range(size)]


class LocalDevices:
    """Devices in this process: the whole fleet of the local engine, or one node's share under Flower."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._group = group_of_each_device(setup.job)
        self._symbols: dict[int, Vector] = {}

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        """Let the devices answer, and leave the global random generators as they were.

        A task's upload is valid until its group is called again.
        """
        replies = {}
        # For each group, its devices by their downlink. Only devices with stale updates have their own.
        task_calls: dict[int, dict[int, tuple[Downlink, list[int]]]] = defaultdict(dict)
        with seeded(None):
            for device, call in calls.items():
                group = self._group[device]
                if call.downlink is None:
                    number_in_group = device - self.setup.places[group].first_device
                    clients = self.setup.apps.clients(group)
                    replies[device] = clients.answer(number_in_group, call, memory.setdefault(device, {}))
                else:
                    task_calls[group].setdefault(id(call.downlink), (call.downlink, []))[1].append(device)
            for group, by_downlink in task_calls.items():
                replies |= self._train(group, list(by_downlink.values()), memory)
        return replies

    def _train(
        self, group: int, calls: list[tuple[Downlink, list[int]]], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        """Return the replies of a task's devices. Those that have got the same downlink share one."""
        replies: dict[int, Reply] = {}
        free_rows = self._room_for_symbols(group, sum(len(devices) for _, devices in calls))
        for downlink, devices in calls:
            symbols, free_rows = free_rows[: len(devices)], free_rows[len(devices) :]
            upload = task_upload(self.setup, group, np.array(sorted(devices)), downlink, memory, symbols)
            replies |= dict.fromkeys(devices, Reply(upload))
        return replies

    def imported(self) -> CodeRecord:
        """Return the users' files that have been imported for the job in this process."""
        return self.setup.imported()

    def _room_for_symbols(self, group: int, devices: int) -> Vector:
        """Return the same memory in every round. For a crowd, fresh memory would take much of its time."""
        if group not in self._symbols or len(self._symbols[group]) < devices:
            self._symbols[group] = np.empty((devices, self.setup.codec(group).length), np.float32)
        return self._symbols[group][:devices]
