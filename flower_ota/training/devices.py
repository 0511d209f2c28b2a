"""The device function, and the interface through which a server reaches its devices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

from flower_ota.channel.arrays import Memory
from flower_ota.channel.broadcast import with_downlink_noise
from flower_ota.channel.exchange import Upload
from flower_ota.config.jobs import Job
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.setup import Setup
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

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        """Let the devices answer one after another, and leave the global random generators as they were."""
        replies = {}
        with seeded(None):
            for device, call in calls.items():
                device_memory = memory.setdefault(device, {})
                if call.downlink is None:
                    place = self.setup.places[self._group[device]]
                    clients = self.setup.apps.clients(place.index)
                    replies[device] = clients.answer(device - place.first_device, call, device_memory)
                else:
                    replies[device] = Reply(self._upload(device, call.downlink, device_memory))
        return replies

    def imported(self) -> CodeRecord:
        """Return the users' files that have been imported for the job in this process."""
        return self.setup.imported()

    def _upload(self, device: int, downlink: Downlink, memory: Memory) -> Upload:
        """Return the upload of a task's device, which receives the model with noise if the radio says so."""
        job = self.setup.job
        if job.radio.downlink_snr_db is None:
            return self._train_and_encode(device, downlink, memory)
        # The error of the round is measured against what the exact model would have led to.
        reference = self._train_and_encode(device, downlink, dict(memory))
        layout = self.setup.learner(self._group[device]).layout
        rng = job.streams.get("downlink", downlink.stream_counter, device)
        noisy = with_downlink_noise(downlink.flat(layout), job.radio.downlink_snr_db, rng)
        received = replace(downlink, model=layout.unflatten(noisy, downlink.model))
        return replace(self._train_and_encode(device, received, memory), reference=reference)

    def _train_and_encode(self, device: int, downlink: Downlink, memory: Memory) -> Upload:
        """The device function: take the local gradient step, and normalise the result into symbols."""
        place = self.setup.places[self._group[device]]
        learner = self.setup.learner(place.index)
        number_in_group = device - place.first_device
        trained, examples = learner.train(number_in_group, downlink.model, downlink.server_round)
        if number_in_group < place.group.attackers:
            before = downlink.flat(learner.layout)
            update = learner.layout.flatten(trained) - before
            rng = place.streams.get("attack", downlink.server_round, device)
            trained = learner.layout.unflatten(before + self.setup.attack(place.index)(update, rng), trained)
        return self.setup.codec(place.index).encode(device, trained, examples, downlink, memory)
