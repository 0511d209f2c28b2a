"""All that we use of Flower beyond its public API, and our patches of it.

Flower may change any of it in a release. tests/strategies/test_flower_private.py then names what is gone.
"""

import contextlib
import functools
import logging
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
from flwr.app import Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable as ClientAppCallable
from flwr.common import Code
from flwr.common.config import flatten_dict as flatten_dict
from flwr.common.constant import ErrorCode as ErrorCode
from flwr.common.serde import recorddict_from_proto, recorddict_to_proto
from flwr.compat.common import parameter
from flwr.compat.common.recorddict_compat import arrayrecord_to_parameters as arrayrecord_to_parameters
from flwr.compat.common.recorddict_compat import (
    evaluateins_to_recorddict,
    fitins_to_recorddict,
    recorddict_to_evaluateres,
    recorddict_to_fitres,
)
from flwr.compat.common.recorddict_compat import parameters_to_arrayrecord as parameters_to_arrayrecord
from flwr.proto.recorddict_pb2 import RecordDict as StoredRecords
from flwr.server import server as older
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.exit import add_exit_handler as add_exit_handler
from flwr.supercore.run import Run, RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity

from flower_ota.channel.arrays import AnyArray

RUN_ID = 1
# Raised in an app's threads to end them. Flower's own helper thread ends quietly on it.
RunEnded = RunNotRunningException

# How the older API names its records, and an empty list of arrays; and how secure aggregation names its own.
OLDER_INSTRUCTIONS = {"train": "fitins", "evaluate": "evaluateins"}
OLDER_METRICS, OLDER_STATUS, NO_ARRAYS = "res.metrics", "res.status", "_empty"
SECURE_AGGREGATION = "secaggplus_configs"
NO_EVALUATION = "No evaluate function registered"

_IDENTITY = ("_run_id", "_node_id", "_task_id")
# The variable in which Flower's loops count rounds; and where it waits for nodes, with the number it wants.
_ROUND = "current_round"
_WAITS = {"sample_nodes": "min_available_nodes", "wait_for": "num_clients"}
_STEPS = ("configure_train", "aggregate_train", "configure_fit", "aggregate_fit", "fit_round")


@dataclass(frozen=True)
class Loop:
    """One of Flower's loops over rounds, or none.

    Attributes:
        server_round: The round that it is in.
        identity: An object that is the same throughout one run of the loop.
        is_flowers_own: Whether its strategy too configures and aggregates as Flower wrote it.
    """

    server_round: int | None = None
    identity: object = None
    is_flowers_own: bool = False


def _frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        if frame.f_code.co_name != "<module>":
            yield frame
        frame = frame.f_back


def callers_variables() -> Iterator[dict[str, Any]]:
    """Yield the local variables of each function that is calling, the nearest first."""
    return (dict(frame.f_locals) for frame in _frames(sys._getframe(1)))


def calling_loop() -> Loop:
    """Return the loop of Flower's from which this is called."""
    for frame in _frames(sys._getframe(1)):
        names = frame.f_locals
        if _ROUND in names and str(frame.f_globals.get("__name__")).startswith("flwr."):
            identity = names.get("result", names.get("history", names.get("context")))
            return Loop(names[_ROUND], identity, _is_flowers_own(names.get("self")))
    return Loop()


def _is_flowers_own(owner: object) -> bool:
    """Tell whether a server or strategy, and each strategy within it, takes its steps from Flower."""
    homes: list[str] = []
    while owner is not None:
        homes += [kind.__module__ for kind in type(owner).__mro__ if vars(kind).keys() & _STEPS]
        owner = vars(owner).get("strategy")
    return bool(homes) and all(home.startswith(("flwr.", "flower_ota.")) for home in homes)


def nodes_awaited(thread: int) -> int:
    """Return the number of nodes for which a thread waits within Flower, or 0."""
    waiting = (each for each in _frames(sys._current_frames().get(thread)) if each.f_code.co_name in _WAITS)
    return max((each.f_locals.get(_WAITS[each.f_code.co_name], 0) for each in waiting), default=0)


def checked_replies(strategy: FedAvg, replies: list[Message]) -> tuple[list[Message], list[Message]]:
    """Return the good training replies and the failed ones, as FedAvg checks and logs them."""
    return strategy._check_and_log_replies(replies, is_train=True)


def with_content(message: Message, content: RecordDict) -> Message:
    """Return a message like this one, with another content."""
    return Message(content=content, metadata=message.metadata)  # type: ignore[call-overload,no-any-return]


def intercept_tensors(read: Callable[[bytes], Any]) -> None:
    """Let `read` come first where the older API turns bytes into arrays. It returns None for plain bytes."""
    flowers = parameter.bytes_to_ndarray

    def bytes_to_ndarray(tensor: bytes) -> Any:
        array = read(tensor)
        return flowers(tensor) if array is None else array

    parameter.bytes_to_ndarray = bytes_to_ndarray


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
    fitins_to_recorddict,
    functools.partial(recorddict_to_fitres, keep_input=True),
)
older.evaluate_clients = _all_at_once(
    older.evaluate_clients, "evaluate", evaluateins_to_recorddict, recorddict_to_evaluateres
)
