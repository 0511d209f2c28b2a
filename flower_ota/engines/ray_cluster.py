"""Workers as actors on an existing Ray cluster."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import ray

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.experiment.worker import RemoteWorker, Segment, Slot
from flower_ota.strategies.layout import Arrays


class RaySlot:
    """One actor, which reserves a core for each of a job's threads."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._actor: Any = None

    def submit(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Future[Segment]:
        """See `Slot`."""
        if self._actor is None:
            self._actor = ray.remote(num_cpus=self._threads)(RemoteWorker).remote()
        future: Future[Segment] = self._actor.advance.remote(job, rounds_done, models, seconds).future()
        return future

    def close(self) -> None:
        """See `Slot`."""
        if self._actor is not None:
            ray.kill(self._actor)
        self._actor = None


@contextlib.contextmanager
def ray_slots(address: str, threads: int, most: int) -> Iterator[list[Slot]]:
    """Connect to a cluster, and yield as many slots as its nodes have cores for, up to `most`."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if address != "auto":  # Ray itself keeps trying for minutes
            socket.create_connection((host, int(port)), timeout=10).close()
        ray.init(address, logging_level=logging.WARNING)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"--ray-address: no Ray head answers at {address} ({error}). Give HOST:PORT or auto."
        ) from None
    try:
        nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        room = sum(int(node["Resources"].get("CPU", 0)) // threads for node in nodes)
        if not room:
            raise InputError(
                f"--ray-address: no node has {threads} CPU for a job. Add a worker, or lower threads."
            )
        yield [RaySlot(threads) for _ in range(min(room, most))]
    finally:
        ray.shutdown()
