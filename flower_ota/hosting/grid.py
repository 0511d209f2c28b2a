"""A stand-in for Flower's Grid, the interface through which a ServerApp sends messages to its nodes.

This one delivers a hosted app's messages to the simulated devices of its group.
"""

import inspect
import itertools
import math
import threading
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from flwr.app import DEFAULT_TTL, Error, Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from flower_ota.channel.checks import InputError
from flower_ota.hosting.clients import node_id
from flower_ota.hosting.rounds import MessageBatch
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps import patches
from flower_ota.strategies.apps.contents import copy_of
from flower_ota.strategies.apps.refusals import check_callers, check_message
from flower_ota.strategies.apps.sealed import unsealed_record
from flower_ota.strategies.apps.summand import NO_LATE_REPLIES
from flower_ota.strategies.flower_private import ErrorCode

if TYPE_CHECKING:
    from flower_ota.hosting.server import AppServer

# A server that waits longer than this for more nodes than its group has is taken to wait for ever.
PATIENCE_SECONDS = 20
# The answer of a device that is still training when the server stops waiting.
LATE = Error(ErrorCode.REPLY_MESSAGE_UNAVAILABLE, "The device has missed the deadline.")
_DEFAULT_TIMEOUT = inspect.signature(Strategy.start).parameters["timeout"].default


class AppGrid(Grid):
    """Hands each batch of messages to the job as a `MessageBatch`, and waits for all of its replies."""

    # This tells our patch of Flower's older API (strategies/apps/patches.py) to send a round's messages in
    # one batch.
    takes_batches = True

    def __init__(self, server: "AppServer") -> None:
        self._server = server
        self._run = internals.empty_run()
        self._message_ids = itertools.count()
        self._thread = threading.current_thread()
        self._poll_times: list[float] = []
        self._unpulled: dict[str, Message] = {}
        # With the key `weights`, every training reply holds the received average. For each pushed batch, this
        # lists the ids of the replies that went into that average.
        self._averaged: list[set[str]] = []

    def set_run(self, run: Any) -> None:
        """Set the run that this Grid belongs to."""
        self._run = run

    @property
    def run(self) -> Any:
        """The run that this Grid belongs to."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Return a new message, for apps that do not yet call `Message` themselves."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        """Return the ids of the group's nodes. Raise an error if the app keeps polling for more of them."""
        if self._server.is_closed:
            raise internals.RunEnded
        if threading.current_thread() is self._thread:
            self._poll_times.append(time.monotonic())
            # The first few calls are not timed, since slow work such as loading data may follow them.
            if len(self._poll_times) > 10 and self._poll_times[-1] - self._poll_times[3] > PATIENCE_SECONDS:
                raise self._server.too_few_nodes("more")
        return [node_id(device) for device in range(self._server.devices)]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Deliver the messages now, keep the replies until they are pulled, and return the messages' ids."""
        replies = {reply.metadata.reply_to_message_id: reply for reply in self.send_and_receive(messages)}
        self._unpulled |= replies
        if self._server.has_stated_weights:
            self._averaged.append({key for key, reply in replies.items() if _is_upload(reply)})
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return the replies to these messages that have not been pulled yet."""
        return [self._unpulled.pop(key) for key in list(message_ids) if key in self._unpulled]

    def check_no_late_replies(self) -> None:
        """Refuse a server that pulls only some replies of a batch, when each holds the average of all."""
        self._averaged = [ids for ids in self._averaged if not ids.isdisjoint(self._unpulled)]
        if any(ids - self._unpulled.keys() for ids in self._averaged):
            raise InputError(
                "weights: the server pulls only some of a round's training replies, but with this key each "
                f"of them holds the average of all. Leave the key out. {NO_LATE_REPLIES}"
            )

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        """Deliver the messages, and return the replies in the same order. `timeout` is in simulated time."""
        self._server.logs.note_those_in_use()
        check_callers()
        messages = list(messages)
        copies = self._as_sent(messages)
        if not messages:
            self._server.check_last_sum()
            return []
        batch = MessageBatch(copies, patches.current_loop.get(), *_time_limit(messages, timeout))
        if batch.kind != "train":
            self._server.check_last_sum()
        if batch.kind in ("train", "evaluate"):
            self.check_no_late_replies()
        answers = self._server.ask(batch)
        self._poll_times = []
        # As in Flower, a reply that misses the timeout is simply not there.
        return [
            internals.reply_to(message, answer)
            for message, answer in zip(messages, answers, strict=True)
            if not (answer is LATE and timeout is not None)
        ]

    def _as_sent(self, messages: list[Message]) -> list[Message]:
        """Give the messages their ids, and return copies that the server can no longer change."""
        contents: dict[int, RecordDict] = {}  # Messages often share one content, which is then copied once.
        copies = []
        for message in messages:
            check_message(message.content)
            internals.give_id(message, str(next(self._message_ids)))
            if id(message.content) not in contents:
                content = contents[id(message.content)] = copy_of(message.content)
                for key, record in list(content.array_records.items()):
                    content[key] = unsealed_record(record)
            header = message.metadata
            content = contents[id(message.content)]
            copies.append(
                internals.message_to(header.dst_node_id, header.message_type, content, header.group_id)
            )
        return copies


def _is_upload(reply: Message) -> bool:
    is_training = reply.metadata.message_type.partition(".")[0] == "train"
    return is_training and reply.has_content() and bool(reply.content.array_records)


def _time_limit(messages: list[Message], timeout: float | None) -> tuple[float, bool]:
    """Return the shortest timeout or time to live in seconds, and whether the app has set any itself."""
    times_to_live = {message.metadata.ttl for message in messages}
    is_own = times_to_live != {DEFAULT_TTL} or timeout not in (None, _DEFAULT_TIMEOUT)
    return min(*times_to_live, math.inf if timeout is None else timeout), is_own
