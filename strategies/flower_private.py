"""What an app needs of Flower's runtime when it runs without one. Flower's private names stay in here."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from flwr.app import Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import Code
from flwr.common.serde import recorddict_from_proto, recorddict_to_proto
from flwr.compat.common import recorddict_compat as compat
from flwr.proto.recorddict_pb2 import RecordDict as StoredRecords
from flwr.server import server as older
from flwr.supercore.run import Run, RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity

from flower_ota.channel.arrays import AnyArray

RUN_ID = 1
# Raised in an app's threads to end them. Flower's own helper thread ends quietly on it.
RunEnded = RunNotRunningException

_IDENTITY = ("_run_id", "_node_id", "_task_id")


@contextlib.contextmanager
def app_runtime() -> Iterator[None]:
    """Let an app make messages, and keep Flower's account of every round out of the terminal."""
    logger, identity = logging.getLogger("flwr"), [getattr(TaskIdentity, name) for name in _IDENTITY]
    for name, value in zip(_IDENTITY, identity, strict=True):
        setattr(TaskIdentity, name, RUN_ID if value is None else value)
    logger.addFilter(is_error := lambda record: record.levelno >= logging.ERROR)
    try:
        yield
    finally:
        logger.removeFilter(is_error)
        for name, value in zip(_IDENTITY, identity, strict=True):
            setattr(TaskIdentity, name, value)


def empty_run() -> Run:
    """Return the run that a Grid says it belongs to."""
    return Run.create_empty(RUN_ID)


def message_to(node: int, kind: str, content: RecordDict, group_id: str) -> Message:
    """Return a message as a node would find it."""
    metadata = Metadata(RUN_ID, "message", 0, node, "", group_id, time.time(), 1e9, kind)
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload,no-any-return]


def give_id(message: Message, message_id: str) -> None:
    """Set a message's id, as a Grid does when it is pushed."""
    message.metadata.__dict__["_message_id"] = message_id


def reply_to(message: Message, answer: RecordDict | Error) -> Message:
    """Return a reply, however long the round took."""
    message.metadata.created_at = time.time()
    return Message(answer, reply_to=message)


def is_older_client(app: ClientApp) -> bool:
    """Tell whether a ClientApp is built on `client_fn`, and so on a NumPyClient or Client."""
    return app._call is not None


def pack_state(state: RecordDict) -> AnyArray:
    """Return `context.state` as bytes for a device's memory."""
    return np.frombuffer(recorddict_to_proto(state).SerializeToString(), np.uint8)


def unpack_state(packed: AnyArray | None) -> RecordDict:
    """Undo `pack_state`."""
    return recorddict_from_proto(StoredRecords.FromString(b"" if packed is None else packed.tobytes()))


def _all_at_once(
    flowers: Callable[..., Any],
    kind: str,
    to_content: Callable[..., RecordDict],
    to_result: Callable[..., Any],
) -> Callable[..., Any]:
    """Return a `fit_clients` that sends a round as one batch on our Grid, and keeps the clients' order."""

    def call_clients(client_instructions: Any, max_workers: Any, timeout: Any, group_id: int) -> Any:
        grid: Any = getattr(client_instructions[0][0], "grid", None) if client_instructions else None
        if not getattr(grid, "takes_batches", False):
            return flowers(client_instructions, max_workers, timeout, group_id)
        messages = [
            Message(to_content(ins, True), client.node_id, kind, group_id=str(group_id))
            for client, ins in client_instructions
        ]
        results, failures = [], list[Any]()
        for (client, _), reply in zip(client_instructions, grid.send_and_receive(messages), strict=True):
            if reply.has_error():
                failures.append(ValueError(f"Message contains an Error (reason: {reply.error.reason})."))
            elif (result := to_result(reply.content)).status.code == Code.OK:
                results.append((client, result))
            else:
                failures.append((client, result))
        return results, failures

    return call_clients


# Flower's older Server sends each message from a thread of its own, and takes the results in any order.
older.fit_clients = _all_at_once(
    older.fit_clients,
    "train",
    compat.fitins_to_recorddict,
    functools.partial(compat.recorddict_to_fitres, keep_input=True),
)
older.evaluate_clients = _all_at_once(
    older.evaluate_clients, "evaluate", compat.evaluateins_to_recorddict, compat.recorddict_to_evaluateres
)
