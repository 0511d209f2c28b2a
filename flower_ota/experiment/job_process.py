"""A process for one job, or for its check, in which users' code has never run.

On Linux it is forked from a process that has imported the libraries and has done nothing else, which takes
milliseconds. Elsewhere it is a new interpreter. None outlives the program that asked for it.
"""

import atexit
import contextlib
import gc
import importlib
import io
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Collection
from multiprocessing import reduction
from multiprocessing.connection import Connection
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import psutil

from flower_ota.channel.checks import InputError
from flower_ota.errors import RunError

Result = TypeVar("Result")

# The packages that may be imported before a fork: they start no work, and read no setting of a job's.
_LIBRARIES = ("flower_ota", "flwr", "torch", "torchvision", "scipy", "sklearn", "pandas")
# Time for users' code to close its files and run its exit handlers.
_EXIT_SECONDS = 5
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; import flower_ota.experiment.job_process as m; "
    "m.serve_forks(int(sys.argv[1]))"
)

_parent: Connection | None = None


def imported_libraries() -> set[str]:
    """Return the modules that this process has imported, and that another could have ready."""
    tops = ((name, name.partition(".")[0]) for name in list(sys.modules))
    return {name for name, top in tops if top in _LIBRARIES and not name.startswith("flower_ota.apps")}


def ask_parent(*request: Any) -> Any:
    """From within a call, return what its `serve` makes of a request."""
    assert _parent is not None
    _parent.send(("request", request))
    kind, answer = _parent.recv()
    if kind == "error":
        raise answer
    return answer


def _serve_calls(connection: Connection) -> None:
    """Run calls until the connection closes. Ctrl-C is left to the parent."""
    global _parent
    _parent, parent = connection, os.getppid()

    def end_with_parent() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    multiprocessing.set_start_method(None, force=True)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            function, arguments = connection.recv()
            try:
                answer = "result", function(*arguments)
            except (InputError, RunError) as error:
                answer = "error", error
            except Exception:  # its class may be a user's, which the parent cannot import
                answer = "error", RunError(traceback.format_exc())
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
            connection.send(answer)


def _take_over(folder: str, environment: dict[str, str], path: list[str]) -> None:
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:] = path


def _leave() -> None:
    """End as Python would, but without taking the libraries apart, which lasts longer than a small job."""
    atexit._run_exitfuncs()
    for each in gc.get_objects():  # only those made since the fork
        if issubclass(type(each), io.IOBase):
            with contextlib.suppress(Exception):
                each.flush()
    sys.stdout.flush()
    os._exit(0)


def serve_forks(descriptor: int) -> None:
    """Be the process that forks."""
    connection, tried = Connection(descriptor), set[str]()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while True:
        try:
            request = connection.recv()
        except (EOFError, ConnectionError):
            os._exit(0)
        if isinstance(request, int):
            connection.send(os.waitstatus_to_exitcode(os.waitpid(request, 0)[1]))
            continue
        own, output, errors = (reduction.recv_handle(connection) for _ in range(3))
        for name in sorted(request - tried):
            with contextlib.suppress(Exception):  # not every entry of sys.modules can be imported by name
                importlib.import_module(name)
        tried |= request
        gc.freeze()  # the children's collections then neither visit nor copy the libraries' objects
        if (child := os.fork()) == 0:
            connection.close()
            os.dup2(output, 1)
            os.dup2(errors, 2)
            _serve_calls(Connection(own))
            _leave()
        for each in (own, output, errors):
            os.close(each)
        connection.send(child)


class _Forker:
    """The process that forks, which is started once and serves every later run of this program."""

    def __init__(self) -> None:
        self._lock, self._owner = threading.Lock(), 0
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> "subprocess.Popen[bytes]":
        self._connection, theirs = multiprocessing.Pipe()
        self._owner = os.getpid()
        command = [sys.executable, "-P", "-c", _PROGRAM, str(theirs.fileno()), *_search_path()]
        # With this, a library that asks for a GPU at import does not spoil CUDA for the children.
        environment = os.environ | {"PYTORCH_NVML_BASED_CUDA_CHECK": "1"}
        with theirs:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment
            )

    def _exchange(self, request: object, descriptors: Collection[int] = ()) -> int:
        with self._lock:
            is_alive = self._process and self._owner == os.getpid() and self._process.poll() is None
            if descriptors and not is_alive:
                self._process = self._start()
            assert self._process is not None
            try:
                self._connection.send(request)
                for each in descriptors:
                    reduction.send_handle(self._connection, each, self._process.pid)
                return int(self._connection.recv())
            except BaseException:  # such as Ctrl-C, after which its answer would go to the next request
                self._process.kill()
                self._process.wait()
                raise

    def fork(self, connection: Connection, libraries: Collection[str]) -> int:
        """Return the id of a new process that serves this connection."""
        try:
            return self._exchange({"flower_ota.experiment.runners", *libraries}, [connection.fileno(), 1, 2])
        except (EOFError, ConnectionError):
            raise RunError("The process that starts the jobs has ended. Its error stands above.") from None

    def exit_code(self, child: int) -> int | None:
        """Wait for a process that is ending."""
        with contextlib.suppress(EOFError, OSError):
            return self._exchange(child)
        return None


_forker = _Forker()


def _search_path() -> list[str]:
    return [str(Path(each).absolute()) for each in sys.path]


def _spawn(connection: Connection) -> multiprocessing.process.BaseProcess:
    """Start a new interpreter, which must not run the user's script again: that may have no guard."""
    process = multiprocessing.get_context("spawn").Process(target=_serve_calls, args=(connection,))
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        process.start()
    finally:
        sys.modules["__main__"] = main
    return process


def _cause(exit_code: int | None) -> str:
    if exit_code is None or exit_code >= 0:
        return f"it exited with status {exit_code}"
    name = signal.Signals(-exit_code).name
    return f"it was ended by {name}" + (", perhaps for lack of memory" if name == "SIGKILL" else "")


class JobProcess:
    """A started process, and a `scratch` folder that is deleted with it."""

    can_fork = sys.platform == "linux"

    def __init__(self, libraries: Collection[str] = ()) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        with theirs:
            self._spawned = None if self.can_fork else _spawn(theirs)
            pid = self._spawned.pid if self._spawned else _forker.fork(theirs, libraries)
        self._process, self._ending = psutil.Process(pid), threading.Lock()
        self._folder = tempfile.TemporaryDirectory(prefix="flower-ota-", ignore_cleanup_errors=True)
        self.scratch = Path(self._folder.name)
        self._is_busy, self._end = False, ""
        self.call(_take_over, str(Path.cwd()), dict(os.environ), _search_path())

    def call(
        self, function: Callable[..., Result], *arguments: Any, serve: Callable[..., Any] | None = None
    ) -> Result:
        """Run a function there. If the process dies, this raises `ChildProcessError`."""
        self._is_busy = True
        kind, answer = self._exchange((function, arguments))
        while kind == "request":
            assert serve is not None
            try:
                served = "result", serve(*answer)
            except Exception as error:
                served = "error", error
            kind, answer = self._exchange(served)
        self._is_busy = False
        if kind == "error":
            raise answer
        return answer  # type: ignore[no-any-return]

    def _exchange(self, message: object) -> tuple[str, Any]:
        try:
            self._connection.send(message)
            while not self._connection.poll(1):  # its own children may keep the connection open
                if not self._is_alive():
                    raise EOFError
            return self._connection.recv()  # type: ignore[no-any-return]
        except (EOFError, OSError):
            self._is_busy = False
            raise ChildProcessError(self.end()) from None

    def _is_alive(self) -> bool:
        with contextlib.suppress(psutil.Error):
            return self._process.is_running() and self._process.status() != psutil.STATUS_ZOMBIE
        return False

    def end(self) -> str:
        """End the process, at once if it is busy, and return how it ended."""
        with self._ending:
            if self._end:
                return self._end
            if not self._is_busy:
                self._connection.close()
                deadline = time.monotonic() + _EXIT_SECONDS
                while self._is_alive() and time.monotonic() < deadline:
                    time.sleep(0.005)
            with contextlib.suppress(psutil.Error):
                self._process.kill()
            if self._spawned:
                self._spawned.join()
            self._end = _cause(
                self._spawned.exitcode if self._spawned else _forker.exit_code(self._process.pid)
            )
            self._folder.cleanup()
            return self._end
