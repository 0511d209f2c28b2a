"""An app's own ServerApp, run in a thread that takes turns with the job's server.

The app runs until it needs something: replies to its messages, or the sum of a round's uploads. It then
waits while that is got. So only one of the two ever runs, and the app can be given its own modules,
random generators and working directory for just its turns.
"""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid, ServerApp

from flower_ota.channel.checks import InputError
from flower_ota.hosting.clients import node_id
from flower_ota.hosting.metrics import Ledger
from flower_ota.hosting.rounds import MessageBatch
from flower_ota.strategies import flower_private as private
from flower_ota.strategies.apps.contents import copy_of
from flower_ota.strategies.apps.refusals import check_callers, check_message
from flower_ota.strategies.apps.sealed import unsealed_record
from flower_ota.tasks.task import GroupPlace
from flower_ota.usercode.calling import Generators, seeded
from flower_ota.usercode.loading import Loaded

_PATIENCE_SECONDS = 20


class AppServer:
    """`resume` gives the app a turn, and returns what it asks for next, or None once it has ended."""

    def __init__(self, app: Loaded, place: GroupPlace, run_config: dict[str, Any], folder: Path) -> None:
        self._app, self._modules, self._folder = app.loaded, app.space, folder
        if not isinstance(self._app, ServerApp):
            raise InputError(f"app: {app} is not a ServerApp.")
        self.devices, self.ledger = place.group.devices, Ledger()
        self.before_use: Callable[[], None] = lambda: None  # called when the app moves on from a sum
        self._context = Context(private.RUN_ID, 0, {}, RecordDict(), dict(run_config))
        with seeded(place.streams.get("server app", index=place.index)):
            self._generators = Generators()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread, self._asking = threading.Thread(target=self._run, daemon=True), threading.Lock()
        self.is_closed = False

    def _run(self) -> None:
        try:
            self._app(_Grid(self), self._context)
            self._requests.put(None)
        except SystemExit as error:
            self._requests.put(RuntimeError(f"it exits with {error.code}") if error.code else None)
        except BaseException as error:
            self._requests.put(error)

    def ask(self, request: object) -> Any:
        """Hand the turn back, from the app's side, and return the answer."""
        with self._asking:
            if not self.is_closed:
                self._requests.put(request)
                answer = self._answers.get()
            if self.is_closed:
                raise private.RunEnded
            return answer

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        outside = Generators()
        self._generators.restore()
        try:
            with contextlib.chdir(self._folder), self._modules, private.app_runtime():
                yield
        finally:
            self._generators = Generators()
            outside.restore()

    def resume(self, answer: object = None) -> Any:
        """Let the app go on with the answer to its last request. What it raises is raised here."""
        with self._running():
            self._answers.put(answer) if self._thread.ident else self._thread.start()
            while True:
                try:
                    request = self._requests.get(timeout=0.2)
                    break
                except queue.Empty:
                    self._check_waiting()
        if isinstance(request, BaseException):
            raise request
        return request

    def _check_waiting(self) -> None:
        if (wanted := private.nodes_awaited(self._thread.ident or 0)) > self.devices:
            raise too_few(self.devices, str(wanted))

    def close(self) -> None:
        """End the app where it waits."""
        if not self.is_closed and self._thread.is_alive():
            with self._running():
                self.is_closed = True
                self._answers.put(None)
                self._thread.join(1)
        self.is_closed = True


def too_few(devices: int, wanted: str) -> InputError:
    """Return the error for an app that would wait for ever."""
    return InputError(
        f"devices: the app's server waits for {wanted} nodes, and the group has {devices}. Raise it, or "
        "lower the app's own minimum in app_config."
    )


class _Grid(Grid):
    """The app's view of its group. A request is a `MessageBatch`, and its answer their replies."""

    takes_batches = True

    def __init__(self, server: AppServer) -> None:
        self._server, self._run, self._numbers = server, private.empty_run(), itertools.count()
        self._replies: dict[str, Message] = {}
        self._thread, self._polls = threading.current_thread(), list[float]()

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        if self._server.is_closed:
            raise private.RunEnded
        if threading.current_thread() is self._thread:  # a loop of the app's own that waits for more nodes
            self._polls.append(time.monotonic())
            if len(self._polls) > 10 and self._polls[-1] - self._polls[3] > _PATIENCE_SECONDS:
                raise too_few(self._server.devices, "more")
        return [node_id(device) for device in range(self._server.devices)]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        replies = {reply.metadata.reply_to_message_id: reply for reply in self.send_and_receive(messages)}
        self._replies |= replies
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in list(message_ids) if key in self._replies]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        sent, contents = [], dict[int, RecordDict]()
        loop = private.calling_loop()
        self._server.ledger.look(loop)
        check_callers()
        for message in (originals := list(messages)):
            check_message(message.content)
            private.give_id(message, str(next(self._numbers)))
            if id(message.content) not in contents:
                content = contents[id(message.content)] = copy_of(message.content)
                content.update({key: unsealed_record(each) for key, each in content.array_records.items()})
            facts = message.metadata
            sent.append(
                private.message_to(
                    facts.dst_node_id, facts.message_type, contents[id(message.content)], facts.group_id
                )
            )
        batch = MessageBatch(sent, loop)
        if not sent or batch.kind != "train":
            self._server.before_use()
        if not sent:
            return []
        answers, self._polls = self._server.ask(batch), []
        return [private.reply_to(message, answer) for message, answer in zip(originals, answers, strict=True)]
