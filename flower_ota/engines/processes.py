"""Workers as local processes, which never outlive the run."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from types import ModuleType

from flower_ota.config.jobs import Job
from flower_ota.experiment.worker import RemoteWorker, Segment
from flower_ota.training.state import JobState
from flower_ota.usercode.sources import Sources


def _serve(connection: Connection) -> None:
    """Run segments. Ctrl-C is left to the parent, and the process ends with it even if it is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        worker = RemoteWorker(connection.recv())
        while True:
            connection.send(worker.advance(*connection.recv()))


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Keep a new process from running the user's script again, which may have no file or no guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _cause(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"it exited with status {exit_code}"
    name = signal.Signals(-exit_code).name
    return f"it was ended by {name}" + ", perhaps for lack of memory" * (name == "SIGKILL")


class _Process:
    """A started worker."""

    def __init__(self, sources: Sources) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process, self._unsent = context.Process(target=_serve, args=(theirs,)), [sources]
        with _without_main(), theirs:
            self._process.start()
        self.waiter = ThreadPoolExecutor(1)

    def advance(self, job: Job, state: JobState, seconds: float) -> Segment:
        try:
            if self._unsent:
                self._connection.send(self._unsent.pop())
            self._connection.send((job, state, seconds))
            segment: Segment = self._connection.recv()
        except (EOFError, OSError):
            self._process.join()
            raise ChildProcessError(_cause(self._process.exitcode)) from None
        return segment

    def end(self) -> None:
        self._process.kill()
        self.waiter.shutdown(wait=False, cancel_futures=True)
        self._process.join()


class ProcessSlot:
    """One process. Each slot has its own, so that a crash takes only its own job along."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._process: _Process | None = None

    def submit(self, job: Job, state: JobState, seconds: float) -> Future[Segment]:
        """See `Slot`."""
        self._process = self._process or _Process(self._sources)
        return self._process.waiter.submit(self._process.advance, job, state, seconds)

    def close(self) -> None:
        """See `Slot`."""
        if self._process is not None:
            self._process.end()
        self._process = None
