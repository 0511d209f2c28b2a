"""The places where jobs run. A job with users' code gets a process of its own, and others share one."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from flower_ota.channel.arrays import Memory
from flower_ota.config.jobs import Job
from flower_ota.experiment.job_process import JobProcess, ask_parent
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.experiment.worker import Segment, Worker
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.record import CodeRecord
from flower_ota.usercode.sources import Sources

# Returns the devices of a job whose apps work in a folder, if they are not in the job's own process.
FleetFor = Callable[[Job, Path | None], Fleet]

_worker: Worker | None = None


class JobRunner(Protocol):
    """A place where one job runs at a time."""

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Start `Worker.advance`."""

    def close(self) -> None:
        """End the runner's process, if it has one. A later `submit` starts another."""


class _ParentsFleet:
    """Devices that only the parent process can reach."""

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        replies, updated = ask_parent(server_round, calls, {k: memory[k] for k in calls if k in memory})
        memory |= updated
        return dict(replies)

    def imported(self) -> CodeRecord:
        return dict(ask_parent())


def _serve(fleet: Fleet, *request: Any) -> Any:
    return (fleet.collect(*request), request[-1]) if request else fleet.imported()


def _begin(sources: Sources, scratch: Path, has_devices: bool) -> None:
    global _worker
    fleet_for = LocalDevices if has_devices else lambda setup: _ParentsFleet()
    _worker = Worker(Workspace(sources, trains=has_devices), fleet_for, scratch)


def _advance(job: Job, state: JobState, seconds: float) -> Segment:
    assert _worker is not None
    with kept_warnings() as warnings:
        return replace(_worker.advance(job, state, seconds), warnings=warnings)


class _WorkerProcess:
    """A worker in another process, whose warnings travel back with its segments."""

    def __init__(self, job: Job, workspace: Workspace, fleet_for: FleetFor | None) -> None:
        self._job, self._is_shared = job, not workspace.references(job)
        self.process = JobProcess(workspace.sources.libraries)
        self.process.call(_begin, workspace.sources, self.process.scratch, fleet_for is None)
        self._fleet = fleet_for and fleet_for(job, self.process.scratch)

    def takes(self, job: Job, workspace: Workspace) -> bool:
        return job == self._job or (self._is_shared and not workspace.references(job))

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        serve = functools.partial(_serve, self._fleet) if self._fleet else None
        return self.process.call(_advance, job, state, seconds, serve=serve)


class InlineRunner:
    """Runs jobs one by one while the caller waits. Those without users' code run in the calling process."""

    def __init__(self, workspace: Workspace, fleet_for: FleetFor | None = None) -> None:
        self._workspace, self._fleet_for = workspace, fleet_for
        self._worker = Worker(
            workspace, (lambda setup: fleet_for(setup.job, None)) if fleet_for else LocalDevices
        )
        self._own: _WorkerProcess | None = None

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """See `Worker`."""
        if self._own and not self._own.takes(job, self._workspace):
            self.close()
        if not self._workspace.needs_own_process(job):
            return self._worker.advance(job, state, seconds)
        self._own = self._own or _WorkerProcess(job, self._workspace, self._fleet_for)
        return self._own.advance(job, state, seconds)

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """See `JobRunner`."""
        future: Future[Segment] = Future()
        try:
            future.set_result(self.advance(job, state, seconds))
        except ChildProcessError as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        """See `JobRunner`."""
        self._worker.close()
        if self._own:
            self._own.process.end()
        self._own = None


class ParallelRunner:
    """Runs every job in another process, beside other runners. A crash takes only its own job along."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._waiter = workspace, ThreadPoolExecutor(1)
        self._own: _WorkerProcess | None = None

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """See `JobRunner`."""
        if self._own and not self._own.takes(job, self._workspace):
            self.close()
        self._own = self._own or _WorkerProcess(job, self._workspace, None)
        return self._waiter.submit(self._own.advance, job, state, seconds)

    def close(self) -> None:
        """See `JobRunner`."""
        if self._own:
            self._own.process.end()
        self._own = None
