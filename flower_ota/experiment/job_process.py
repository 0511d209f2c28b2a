"""A fresh process for running or checking a job, so that users' code cannot carry state between jobs.

On Linux, the process is forked from a *fork server*: a helper process that has imported the libraries and
done nothing else. That takes milliseconds. On other systems it is a new interpreter. Either way, it ends when
the program that asked for it does. That program is called the *parent* here.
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

# The fork server may import these packages, since importing them starts no work and reads no job's settings.
_LIBRARIES = ("flower_ota", "flwr", "torch", "torchvision", "scipy", "sklearn", "pandas")
# A process gets this long to close its files and run the exit handlers of users' code before it is killed.
_EXIT_SECONDS = 5
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; import flower_ota.experiment.job_process as m; "
    "m.serve_forks(int(sys.argv[1]))"
)

_parent: Connection | None = None


def imported_libraries() -> set[str]:
    """Return the library modules that this process has imported and that the fork server may import too."""
    tops = ((name, name.partition(".")[0]) for name in list(sys.modules))
    return {name for name, top in tops if top in _LIBRARIES and not name.startswith("flower_ota.apps")}


def ask_parent(*request: Any) -> Any:
    """Send a request from a job's process to the parent, and return the answer.

    The parent answers with the `serve` function that it gave to `JobProcess.call`.
    """
    assert _parent is not None
    _parent.send(("request", request))
    kind, answer = _parent.recv()
    if kind == "error":
        raise answer
    return answer


def _serve_calls(connection: Connection) -> None:
    """Run the functions that the parent sends, until the connection closes. The parent handles Ctrl-C."""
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
            # Send it as text, since the parent cannot import an exception class of the user's.
            except Exception:
                answer = "error", RunError(traceback.format_exc())
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
            connection.send(answer)


def _take_over(folder: str, environment: dict[str, str], path: list[str]) -> None:
    """Adopt the parent's current working directory, environment and module search path."""
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:] = path


def _leave() -> None:
    """Run the exit handlers, flush open files and exit.

    This skips the interpreter's own shutdown, in which unloading the libraries takes longer than a small job.
    """
    atexit._run_exitfuncs()
    for each in gc.get_objects():  # After `gc.freeze`, these are only the objects made since the fork.
        if issubclass(type(each), io.IOBase):
            with contextlib.suppress(Exception):
                each.flush()
    sys.stdout.flush()
    os._exit(0)


def serve_forks(descriptor: int) -> None:
    """Run the fork server on the connection with this file descriptor.

    A request is either a set of modules to import before forking a child, which is answered with the child's
    process id, or a process id, which is answered with that child's exit code.
    """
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
            with contextlib.suppress(Exception):  # Not every entry of sys.modules can be imported by name.
                importlib.import_module(name)
        tried |= request
        # This keeps the children's garbage collector from visiting, and so copying, the libraries' objects.
        gc.freeze()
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
    """The parent's handle on the fork server, which is started on first use and reused by later runs."""

    def __init__(self) -> None:
        self._lock, self._owner = threading.Lock(), 0
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> "subprocess.Popen[bytes]":
        self._connection, theirs = multiprocessing.Pipe()
        self._owner = os.getpid()
        command = [sys.executable, "-P", "-c", _PROGRAM, str(theirs.fileno()), *_search_path()]
        # With this setting, a library that looks for a GPU at import does not initialise CUDA, which would
        # make CUDA unusable in the forked children.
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
            # After an interruption such as Ctrl-C, the pending answer would be taken for that of the next
            # request.
            except BaseException:
                self._process.kill()
                self._process.wait()
                raise

    def fork(self, connection: Connection, libraries: Collection[str]) -> int:
        """Fork a process that has imported `libraries` and serves `connection`, and return its id."""
        try:
            return self._exchange({"flower_ota.experiment.runners", *libraries}, [connection.fileno(), 1, 2])
        except (EOFError, ConnectionError):
            raise RunError(
                "The helper process that starts the jobs has ended unexpectedly. Its own error is printed "
                "above."
            ) from None

    def exit_code(self, child: int) -> int | None:
        """Wait for a child to end, and return its exit code, or None if the fork server is gone."""
        with contextlib.suppress(EOFError, OSError):
            return self._exchange(child)
        return None


_forker = _Forker()


def _search_path() -> list[str]:
    return [str(Path(each).absolute()) for each in sys.path]


def _spawn(connection: Connection) -> multiprocessing.process.BaseProcess:
    """Start a new interpreter that serves the connection.

    `__main__` is hidden meanwhile. Otherwise multiprocessing would run the user's script again, and that may
    lack an `if __name__ == "__main__"` guard.
    """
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
    """A fresh process in which the parent can call functions.

    Args:
        libraries: The modules that the fork server imports first, so that the process starts with them.

    Attributes:
        scratch: A temporary folder, which is deleted when the process is ended.
    """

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
        """Call `function(*arguments)` in the process, and return its result.

        `serve` runs in the parent, and answers any requests that the function makes with `ask_parent`.

        Raises:
            ChildProcessError: If the process dies.
        """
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
            # If the process dies, its own children may keep the connection open.
            while not self._connection.poll(1):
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
        """End the process, and return in words how it ended. A process that is busy is killed at once."""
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
