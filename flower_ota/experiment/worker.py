"""A worker runs a job in short segments and hands each one back, so it never needs the results folder."""

import logging
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

from threadpoolctl import threadpool_limits

from flower_ota.config.jobs import Job
from flower_ota.errors import RunError
from flower_ota.strategies.layout import Arrays
from flower_ota.training.devices import Fleet, LocalDevices
from flower_ota.training.server import Server
from flower_ota.training.state import JobState


@dataclass
class Segment:
    """The state with only the new rows, or else the traceback of a failure; and any warnings."""

    state: JobState | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


class Slot(Protocol):
    """A place where one job runs at a time."""

    def submit(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Future[Segment]:
        """Start `Worker.advance`."""

    def close(self) -> None:
        """End the slot's process, if it has one. A later `submit` starts another."""


class Worker:
    """Keeps the current job's server from one segment to the next."""

    def __init__(self, fleet_for: Callable[[Job], Fleet] = LocalDevices) -> None:
        self._fleet_for = fleet_for
        self._current: tuple[Job, Server] | None = None

    def advance(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Segment:
        """Go on with a job for about `seconds`."""
        try:
            if self._current is None or self._current[0] != job:
                self._current = None
                with threadpool_limits(job.settings.threads):
                    self._current = job, Server(job, self._fleet_for(job))
            with threadpool_limits(job.settings.threads):
                return Segment(self._current[1].advance(rounds_done, models, seconds))
        except RunError:
            raise
        except Exception:
            return Segment(failure=traceback.format_exc())


class RemoteWorker(Worker, logging.Handler):
    """A worker in another process, whose warnings travel back with its segments."""

    def __init__(self) -> None:
        Worker.__init__(self)
        logging.Handler.__init__(self, logging.WARNING)
        self._warnings: list[str] = []
        logging.getLogger("flower_ota").addHandler(self)
        logging.getLogger("flower_ota").propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a warning."""
        self._warnings.append(record.getMessage())

    def advance(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Segment:
        """See `Worker`."""
        segment = super().advance(job, rounds_done, models, seconds)
        segment.warnings, self._warnings = self._warnings, []
        return segment


class InlineSlot:
    """Runs jobs in the calling process."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def submit(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Future[Segment]:
        """See `Slot`."""
        future: Future[Segment] = Future()
        future.set_result(self._worker.advance(job, rounds_done, models, seconds))
        return future

    def close(self) -> None:
        """See `Slot`."""
