"""Running jobs on an existing Ray cluster. Each runner is a Ray actor, and runs one whole job at a time."""

import contextlib
import logging
import socket
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import ray

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.experiment.resources import gpu_share
from flower_ota.experiment.runners import InlineRunner, JobRunner
from flower_ota.experiment.worker import Segment
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.sources import Sources


class _Actor:
    """The part of a `RayRunner` that runs on the cluster. Its warnings are sent back with its segments."""

    def __init__(self, sources: Sources) -> None:
        self._runner = InlineRunner(Workspace(sources))

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        with kept_warnings() as warnings:
            segment = self._runner.advance(job, state, seconds)
        if segment.state is None or segment.state.rounds_done == job.settings.rounds:
            self._runner.close()
        return replace(segment, warnings=[*warnings, *segment.warnings])


class RayRunner:
    """A `JobRunner` that runs its jobs in one Ray actor.

    Args:
        sources: The copies of the user's files, which are sent to the actor.
        resources: The CPUs and GPUs that the actor reserves, as arguments of `ray.remote`.
    """

    def __init__(self, sources: Sources, resources: dict[str, Any]) -> None:
        self._sources, self._resources = sources, resources
        self._actor: Any = None

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Start the segment in the actor, which is created first if there is none."""
        if self._actor is None:
            self._actor = ray.remote(**self._resources)(_Actor).remote(self._sources)
        future: Future[Segment] = self._actor.advance.remote(job, state, seconds).future()
        return future

    def close(self) -> None:
        """Kill the actor, and so free its resources."""
        if self._actor is not None:
            ray.kill(self._actor)
        self._actor = None


def share_out(nodes: list[dict[str, float]], jobs: Sequence[Job], most: int) -> tuple[int, dict[str, float]]:
    """Return how many actors to start, and the resources that each of them reserves.

    Ray hides the GPUs from an actor that does not ask for any. If the jobs can use a GPU, each actor
    therefore asks for an equal fraction of one.

    Args:
        nodes: The resources of each node of the cluster, as Ray lists them.
        jobs: The jobs to be run.
        most: The largest number of actors that is wanted.
    """
    threads, devices = max(job.settings.threads for job in jobs), {job.settings.device for job in jobs}
    room = [(int(node.get("CPU", 0)) // threads, int(node.get("GPU", 0))) for node in nodes]
    if not any(runners for runners, _ in room):
        raise InputError(
            f"--ray-address: no node has the {threads} CPU cores that one job needs. Add a larger node to "
            "the cluster, or lower threads."
        )
    with_gpus = [(runners, gpus) for runners, gpus in room if runners and gpus]
    if "cuda" in devices and not with_gpus:
        raise InputError(
            "device: no node of the Ray cluster has a GPU. Start a node with --num-gpus, or set device to "
            "auto."
        )
    if devices == {"cpu"} or not with_gpus:
        return min(most, sum(runners for runners, _ in room)), {"num_cpus": threads}
    most, each = min(most, sum(runners for runners, _ in with_gpus)), 1
    while sum(min(runners, gpus * each) for runners, gpus in with_gpus) < most:
        each += 1
    return most, {"num_cpus": threads, "num_gpus": gpu_share(each)}


@contextlib.contextmanager
def _connected(address: str) -> Iterator[None]:
    """Connect to a cluster for the `with` block. If the user has initialised Ray, that connection is kept."""
    if ray.is_initialized():
        own = str(ray.get_runtime_context().gcs_address)
        if (
            address != "auto"
            and "://" not in address
            and address.rpartition(":")[2] != own.rpartition(":")[2]
        ):
            raise InputError(
                f"--ray-address: Ray is connected to {own} already, not to {address}. Give auto, or call "
                "ray.shutdown() first."
            )
        yield
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if address != "auto":  # Test the port first, since Ray itself would keep trying for minutes.
            socket.create_connection((host, int(port)), timeout=10).close()
        ray.init(address, logging_level=logging.WARNING)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"--ray-address: no Ray head answers at {address} ({error}). Give HOST:PORT or auto."
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


@contextlib.contextmanager
def ray_runners(address: str, jobs: Sequence[Job], most: int, sources: Sources) -> Iterator[list[JobRunner]]:
    """Yield as many runners as a cluster's nodes have cores for, up to `most`."""
    with _connected(address):
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        count, resources = share_out(nodes, jobs, most)
        yield [RayRunner(sources, resources) for _ in range(count)]
