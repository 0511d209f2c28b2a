"""A worker runs a job in short segments and hands each one back, so it never needs the results folder."""

import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Protocol

from threadpoolctl import threadpool_limits

from flower_ota.config.jobs import Job
from flower_ota.errors import RunError
from flower_ota.experiment.kept_warnings import kept_warnings
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace
from flower_ota.usercode.sources import Sources


@dataclass
class Segment:
    """The state with only the new rows, or else the traceback of a failure; and any warnings."""

    state: JobState | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


class Slot(Protocol):
    """A place where one job runs at a time."""

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """Start `Worker.advance`."""

    def close(self) -> None:
        """End the slot's process, if it has one. A later `submit` starts another."""


class Worker:
    """Keeps the current job's server from one segment to the next."""

    def __init__(self, workspace: Workspace, fleet_for: Callable[[Setup], Fleet] = LocalDevices) -> None:
        self._workspace, self._fleet_for = workspace, fleet_for
        self._current: tuple[Job, Server] | None = None

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """Go on with a job for about `seconds`."""
        try:
            if self._current is None or self._current[0] != job:
                self.close()
                with threadpool_limits(job.settings.threads):
                    setup = Setup(job, self._workspace)
                    self._current = job, Server(setup, self._fleet_for(setup))
            with threadpool_limits(job.settings.threads):
                return Segment(self._current[1].advance(state, seconds))
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and not _is_from_users_code(error):
                raise
            failure = traceback.format_exc()
            self.close()
            return Segment(failure=failure)

    def close(self) -> None:
        """End the current job's server."""
        if self._current is not None:
            self._current[1].close()
        self._current = None


def _is_from_users_code(error: SystemExit) -> bool:
    """Flower ends a ServerApp by exiting from a signal handler, wherever the code then is."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return not str(frame.f_globals.get("__name__")).startswith("flwr.")


class RemoteWorker(Worker):
    """A worker in another process, whose warnings travel back with its segments."""

    def __init__(self, sources: Sources) -> None:
        super().__init__(Workspace(sources))

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        """See `Worker`."""
        with kept_warnings() as warnings:
            return replace(super().advance(job, state, seconds), warnings=warnings)


class InlineSlot:
    """Runs jobs in the calling process."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """See `Slot`."""
        future: Future[Segment] = Future()
        future.set_result(self._worker.advance(job, state, seconds))
        return future

    def close(self) -> None:
        """See `Slot`."""
        self._worker.close()
