"""An app's own ServerApp, run in a thread that takes turns with the job's server.

The app runs until it needs something: replies to its messages, or the sum of a round's uploads. It then
waits while that is fetched. So only one of the two ever runs, and the app can be given its own modules,
random generators and working directory for just its turns.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from flwr.app import Context, RecordDict
from flwr.serverapp import ServerApp

from flower_ota.channel.checks import InputError
from flower_ota.hosting.grid import PATIENCE_SECONDS, AppGrid
from flower_ota.hosting.metrics import ServerLogs
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps import patches
from flower_ota.tasks.task import GroupPlace
from flower_ota.usercode.calling import Generators, seeded
from flower_ota.usercode.loading import Loaded


class AppServer:
    """Runs a ServerApp in its own thread, taking turns with the job.

    The job calls `resume` to give the app a turn, and the app's thread calls `ask` to hand the turn back.

    Attributes:
        devices: The number of the group's devices.
        has_stated_weights: Whether the group's key `weights` is set. Every training reply then holds the
            received average instead of placeholders.
        logs: The results that the app's server has logged.
        check_last_sum: Raises an error if the app has used the last exchange's replies in a way that the
            channel cannot provide. The Grid calls it when the app moves on.
        is_closed: Whether the job has ended the app.
    """

    def __init__(self, app: Loaded, place: GroupPlace, run_config: dict[str, Any], folder: Path) -> None:
        if not isinstance(app.loaded, ServerApp):
            raise InputError(
                f"app: {app} is not a ServerApp. Name the ServerApp object as serverapp in the app's "
                "pyproject.toml."
            )
        self.devices = place.group.devices
        self.has_stated_weights = place.group.rules.weights != "auto"
        self.logs = ServerLogs()
        self.check_last_sum: Callable[[], None] = lambda: None
        self.is_closed = False
        self._app = app
        self._folder = folder
        self._context = Context(internals.RUN_ID, 0, {}, RecordDict(), dict(run_config))
        with seeded(place.streams.get("server app", index=place.index)):
            self._generators = Generators()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._asking = threading.Lock()

    def _run(self) -> None:
        grid = AppGrid(self)
        try:
            self._app.loaded(grid, self._context)
            grid.check_no_late_replies()
            self._requests.put(None)
        except SystemExit as error:
            self._requests.put(RuntimeError(f"it exits with {error.code}") if error.code else None)
        except BaseException as error:
            self._requests.put(error)

    def ask(self, request: object) -> Any:
        """Hand the turn to the job with a request, wait for the next turn, and return the job's answer.

        The request is a `MessageBatch` to deliver, the weights of a sum to transmit, or an error to raise.
        """
        with self._asking:
            if not self.is_closed:
                self._requests.put(request)
                answer = self._answers.get()
            if self.is_closed:
                raise internals.RunEnded
            return answer

    @contextlib.contextmanager
    def _apps_turn(self) -> Iterator[None]:
        jobs_generators = Generators()
        self._generators.restore()
        try:
            with (
                contextlib.chdir(self._folder),
                self._app.space,
                internals.app_runtime(),
                patches.reporting_to(patches.Host(self.logs.add, self._check_wait)),
            ):
                yield
        finally:
            self._generators = Generators()
            jobs_generators.restore()

    def resume(self, answer: object = None) -> Any:
        """Answer the app's last request, and return its next one, or None once it has ended.

        An exception in the app's thread is raised again here.
        """
        with self._apps_turn():
            if self._thread.ident:
                self._answers.put(answer)
            else:
                self._thread.start()
            request = self._requests.get()
        if isinstance(request, BaseException):
            raise request
        return request

    def _check_wait(self, nodes: int, seconds: float) -> None:
        if nodes > self.devices and seconds > PATIENCE_SECONDS:
            self.ask(self.too_few_nodes(str(nodes)))  # The job raises it, where the app cannot catch it.

    def too_few_nodes(self, wanted: str) -> InputError:
        """Return the error for an app that waits for more nodes than its group has."""
        return InputError(
            f"devices: the app's server waits for {wanted} nodes, and the group has {self.devices}. Raise "
            "devices, or lower the app's own minimum number of nodes in app_config."
        )

    def close(self) -> None:
        """End the app's thread, by raising an exception in the `ask` in which it is waiting."""
        if not self.is_closed and self._thread.is_alive():
            with self._apps_turn():
                self.is_closed = True
                self._answers.put(None)
                self._thread.join(1)
        self.is_closed = True
