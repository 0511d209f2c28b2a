"""The runners, which decide in which process a job's worker runs.

A job with users' code gets a fresh process, so that it cannot leave state behind for another job. Jobs
without users' code may follow one another in the same process. A *fleet* is the object through which a job's
server reaches its devices.
"""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from flower_ota.channel.arrays import Memory
from flower_ota.channel.models.shadowing import ShadowingCache, ShadowingRoot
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

# Returns the fleet of a job whose devices run outside the job's process. The path is the temporary folder in
# which the job's Flower apps work, if there is one.
FleetFor = Callable[[Job, Path | None], Fleet]

_worker: Worker | None = None
# The shadowing cache of a worker's process. The square root of the shadowing's covariance matrix is passed
# between this cache and the parent's, so that it need not be computed again.
_shadowing = ShadowingCache()


class JobRunner(Protocol):
    """Runs the segments of one job at a time for the driver."""

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Start to advance a job from `state` for about `seconds`, and return the future segment."""

    def close(self) -> None:
        """End the runner's process, if it has one. A later `submit` starts another."""


class _ParentsFleet:
    """The fleet of a worker whose devices only the parent process can reach. It forwards each call there."""

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        replies, updated = ask_parent(server_round, calls, {k: memory[k] for k in calls if k in memory})
        memory |= updated
        return dict(replies)

    def imported(self) -> CodeRecord:
        return dict(ask_parent())


def _serve(fleet: Fleet, *request: Any) -> Any:
    """Answer a `_ParentsFleet` in the parent: `collect` with its arguments, or `imported` without any."""
    return (fleet.collect(*request), request[-1]) if request else fleet.imported()


def _begin(sources: Sources, scratch: Path, has_devices: bool, root: ShadowingRoot | None) -> None:
    """Create the worker in a new process. `has_devices` says whether the devices train there too."""
    global _worker
    fleet_for = LocalDevices if has_devices else lambda setup: _ParentsFleet()
    workspace = Workspace(sources, trains=has_devices)
    _shadowing.root = root
    workspace.channels.shadowing = _shadowing
    _worker = Worker(workspace, fleet_for, scratch)


def _advance(
    job: Job, state: JobState, seconds: float, shares_root: bool
) -> tuple[Segment, ShadowingRoot | None]:
    """Return a job's next segment and, if `shares_root` is set, any newly computed shadowing root."""
    assert _worker is not None
    known = _shadowing.root and _shadowing.root.settings
    with kept_warnings() as warnings:
        segment = replace(_worker.advance(job, state, seconds), warnings=warnings)
    root = _shadowing.root
    return segment, root if shares_root and root and root.settings != known else None


class _WorkerProcess:
    """A worker in another process. Its warnings are sent back with its segments.

    The process starts with the square root of the shadowing's covariance that `shadowing` holds, since
    computing it takes K³ operations for K devices. A process that serves only one job puts any new root
    there, for the next job of the same trial.
    """

    def __init__(
        self, job: Job, workspace: Workspace, fleet_for: FleetFor | None, shadowing: ShadowingCache
    ) -> None:
        self._job, self._is_shared = job, not workspace.references(job)
        self._shadowing = shadowing
        self.process = JobProcess(workspace.sources.libraries)
        self.process.call(_begin, workspace.sources, self.process.scratch, fleet_for is None, shadowing.root)
        self._fleet = fleet_for and fleet_for(job, self.process.scratch)

    def takes(self, job: Job, workspace: Workspace) -> bool:
        """Tell whether this process may run a job: either its own, or any job if neither has users' code."""
        return job == self._job or (self._is_shared and not workspace.references(job))

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        serve = functools.partial(_serve, self._fleet) if self._fleet else None
        segment, root = self.process.call(_advance, job, state, seconds, not self._is_shared, serve=serve)
        if root:
            self._shadowing.root = root
        return segment


class InlineRunner:
    """Runs jobs one by one while the caller waits. Jobs without users' code run in the calling process.

    Args:
        workspace: The user's files, and the caches that the jobs share.
        fleet_for: Gives each job's fleet if the devices run elsewhere, as on Flower's nodes.
    """

    def __init__(self, workspace: Workspace, fleet_for: FleetFor | None = None) -> None:
        self._workspace, self._fleet_for = workspace, fleet_for
        self._worker = Worker(
            workspace, (lambda setup: fleet_for(setup.job, None)) if fleet_for else LocalDevices
        )
        self._own: _WorkerProcess | None = None

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """Advance a job for about `seconds`, in a separate process if it needs one."""
        if self._own and not self._own.takes(job, self._workspace):
            self.close()
        if not self._workspace.needs_own_process(job):
            return self._worker.advance(job, state, seconds)
        shadowing = self._workspace.channels.shadowing
        self._own = self._own or _WorkerProcess(job, self._workspace, self._fleet_for, shadowing)
        return self._own.advance(job, state, seconds)

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Compute the segment now, and return it as a future that is already done."""
        future: Future[Segment] = Future()
        try:
            future.set_result(self.advance(job, state, seconds))
        except ChildProcessError as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        """Close the current job's server, and end its process if it has one."""
        self._worker.close()
        if self._own:
            self._own.process.end()
        self._own = None


class ParallelRunner:
    """Runs its jobs in another process, in parallel with other runners. A crash there fails only one job."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._waiter = workspace, ThreadPoolExecutor(1)
        # No job runs in this process, so free the channels that the preflight has cached. Only the shadowing
        # is kept, since the workers can use it.
        self._shadowing = ShadowingCache(workspace.channels.shadowing.root)
        for cellular in (False, True):
            workspace.channels.forget(cellular)
        self._own: _WorkerProcess | None = None

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Start the segment in the worker's process, and return without waiting for it."""
        if self._own and not self._own.takes(job, self._workspace):
            self.close()
        self._own = self._own or _WorkerProcess(job, self._workspace, None, self._shadowing)
        return self._waiter.submit(self._own.advance, job, state, seconds)

    def close(self) -> None:
        """End the worker's process, if there is one."""
        if self._own:
            self._own.process.end()
        self._own = None
