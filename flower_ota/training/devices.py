"""The device function, and the interface through which a server reaches its devices."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from flower_ota.channel.arrays import Memory
from flower_ota.config.jobs import Job
from flower_ota.plugins.imported import CodeRecord
from flower_ota.strategies.encoding import Encoding
from flower_ota.strategies.layout import Arrays
from flower_ota.strategies.upload import Upload
from flower_ota.training.setup import Setup


class Fleet(Protocol):
    """All of a job's devices, wherever they run."""

    def collect(
        self,
        server_round: int,
        models: Mapping[int, Arrays],
        devices: Sequence[int],
        memory: dict[int, Memory],
    ) -> list[Upload]:
        """Give each group's model to these devices, and return the uploads that arrive.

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
        self.setup, self._group = setup, group_of_each_device(setup.job)
        lengths = tuple(learner.layout.length for learner in setup.learners)
        self._encoding = Encoding.of(setup.job.scheme, lengths, setup.job.streams)

    def collect(
        self,
        server_round: int,
        models: Mapping[int, Arrays],
        devices: Sequence[int],
        memory: dict[int, Memory],
    ) -> list[Upload]:
        """See `Fleet`."""
        return [
            self._upload(device, models[self._group[device]], server_round, memory.setdefault(device, {}))
            for device in devices
        ]

    def _upload(self, device: int, model: Arrays, server_round: int, memory: Memory) -> Upload:
        group = self._group[device]
        learner = self.setup.learners[group]
        trained, examples = learner.train(device - self._group.index(group), model, server_round, memory)
        return self._encoding.encode(device, trained, model, examples, learner.layout, server_round)

    def imported(self) -> CodeRecord:
        """See `Fleet`."""
        return self.setup.imported()
