"""The private names of Flower's that are needed to run users' apps.

Flower may change any of them in a release. tests/strategies/test_flower_private.py then names what is gone.
"""

import contextlib
import logging
import time
from collections.abc import Iterator

import numpy as np
from flwr.app import Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable as ClientAppCallable
from flwr.common.config import flatten_dict as flatten_dict
from flwr.common.serde import recorddict_from_proto, recorddict_to_proto
from flwr.compat.common.recorddict_compat import arrayrecord_to_parameters as arrayrecord_to_parameters
from flwr.compat.common.recorddict_compat import parameters_to_arrayrecord as parameters_to_arrayrecord
from flwr.proto.recorddict_pb2 import RecordDict as StoredRecords
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.run import Run, RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity

from flower_ota.channel.arrays import AnyArray

RUN_ID = 1
# This is raised in an app's threads to end them. Flower's own helper thread ends quietly on it.
RunEnded = RunNotRunningException

# How the older API names its records, and the entry that stands for an empty list of arrays.
OLDER_INSTRUCTIONS = {"train": "fitins", "evaluate": "evaluateins"}
OLDER_METRICS = "res.metrics"
OLDER_STATUS = "res.status"
NO_ARRAYS = "_empty"
# The record by which a message of secure aggregation is known.
SECURE_AGGREGATION = "secaggplus_configs"
# Parts of Flower's error messages.
NO_EVALUATION = "No evaluate function registered"
NO_CONTENT = "Message content is None"

_IDENTITY = ("_run_id", "_node_id", "_task_id")


def checked_replies(strategy: FedAvg, replies: list[Message]) -> tuple[list[Message], list[Message]]:
    """Return the good training replies and the failed ones, as FedAvg checks and logs them."""
    return strategy._check_and_log_replies(replies, is_train=True)


def with_content(message: Message, content: RecordDict) -> Message:
    """Return a message like this one, with another content."""
    return Message(content=content, metadata=message.metadata)  # type: ignore[call-overload,no-any-return]


@contextlib.contextmanager
def app_runtime() -> Iterator[None]:
    """Let an app make messages, and keep Flower's log of every round out of the terminal."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    identity = {name: getattr(TaskIdentity, name) for name in _IDENTITY}
    for name, value in identity.items():
        setattr(TaskIdentity, name, RUN_ID if value is None else value)
    logging.getLogger("flwr").addFilter(is_error)
    try:
        yield
    finally:
        logging.getLogger("flwr").removeFilter(is_error)
        for name, value in identity.items():
            setattr(TaskIdentity, name, value)


def empty_run() -> Run:
    """Return the run that a Grid says it belongs to."""
    return Run.create_empty(RUN_ID)


def message_to(node: int, kind: str, content: RecordDict, group_id: str) -> Message:
    """Return a message as a node would receive it."""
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
