"""Workers as local processes, which never outlive the run."""

import functools
import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor

from flower_ota.config.jobs import Job
from flower_ota.experiment.worker import RemoteWorker, Segment
from flower_ota.strategies.layout import Arrays

_worker = functools.cache(RemoteWorker)


def _advance(job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Segment:
    return _worker().advance(job, rounds_done, models, seconds)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class ProcessSlot:
    """One process. Each slot has its own, so that a crash takes only its own job along."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._processes: set[multiprocessing.process.BaseProcess] = set()

    def submit(self, job: Job, rounds_done: int, models: list[Arrays], seconds: float) -> Future[Segment]:
        """See `Slot`."""
        others = set(multiprocessing.active_children())
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)
        future = self._pool.submit(_advance, job, rounds_done, models, seconds)
        self._processes |= set(multiprocessing.active_children()) - others
        return future

    def close(self) -> None:
        """See `Slot`."""
        for process in self._processes:
            process.kill()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool, self._processes = None, set()
