"""Reaching a job's devices on Flower's nodes.

The *Grid* is Flower's interface through which a ServerApp sends messages. A node gets one message with the
calls for all the devices that it hosts, and sends one reply.
"""

import logging
import time
from collections.abc import Mapping
from pathlib import Path

from flwr.app import Message, MessageType, RecordDict

from flower_ota.apps.messages import Answer, Request, memory_of, put_calls, put_memory, reply_of
from flower_ota.apps.node_config import spell
from flower_ota.apps.nodes import Nodes, describe
from flower_ota.channel.arrays import Memory
from flower_ota.config.jobs import Job
from flower_ota.strategies.flower_private import ErrorCode
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import group_of_each_device
from flower_ota.usercode.record import CodeRecord, merged

logger = logging.getLogger("flower_ota")

_EXPIRED = (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE)


class NodeError(RuntimeError):
    """A node's ClientApp has raised an exception. `node` is that node's id."""

    def __init__(self, node: int, reason: str) -> None:
        super().__init__(reason)
        self.node = node


def exchange(nodes: Nodes, contents: Mapping[int, RecordDict], timeout: float) -> dict[int, RecordDict]:
    """Send one message to each node, and return the contents of the replies by node.

    A node that does not reply within `timeout` seconds is dropped until it answers again. This function polls
    for the replies itself, since Flower's `send_and_receive` sleeps for seconds between polls.

    Raises:
        NodeError: If a node's ClientApp has raised an exception.
    """
    messages = {node: Message(each, node, MessageType.TRAIN, ttl=timeout) for node, each in contents.items()}
    # A Grid returns no id for a message that it did not accept, so ids cannot be matched by position.
    taken = set(nodes.grid.push_messages(list(messages.values()))) if messages else set()
    pending = {}
    for node, message in messages.items():
        if message.metadata.message_id in taken - {""}:
            pending[message.metadata.message_id] = node
        else:
            nodes.drop(node, "the SuperLink did not take its message, which may be too large")
    late = (
        f"it took longer than round_timeout_seconds, {timeout:g} s. If the node is only slow, raise that "
        "limit"
    )
    began, replies = time.monotonic(), dict[int, RecordDict]()
    while pending and (waited := time.monotonic() - began) < timeout:
        nodes.pause(min(0.2, 0.01 + waited / 20))
        for reply in nodes.grid.pull_messages(list(pending)):
            # An error's src_node_id is not always the node that failed.
            node = pending.pop(reply.metadata.reply_to_message_id)
            if not reply.has_error():
                replies[node] = reply.content
            elif reply.error.code == ErrorCode.CLIENT_APP_RAISED_EXCEPTION:
                raise NodeError(node, " ".join(str(reply.error.reason).split()))
            else:
                nodes.drop(node, late if reply.error.code in _EXPIRED else describe(reply.error))
    for node in pending.values():
        nodes.drop(node, late)
    return replies


class GridFleet:
    """The `Fleet` of a job whose devices run on nodes. A device misses the round if its node is too late.

    Args:
        nodes: The nodes of the run.
        job: The job.
        scratch: The temporary folder in which the job's Flower apps work. The nodes are told its name.
    """

    def __init__(self, nodes: Nodes, job: Job, scratch: Path | None = None) -> None:
        self._scratch = scratch.name if scratch else ""
        self._nodes = nodes
        self._job_json, self._group = job.to_json(), group_of_each_device(job)
        self._names, self.timeout = list(job.settings.groups), job.settings.round_timeout_seconds
        self._heard_groups: set[int] = set()
        self._code: CodeRecord = {}
        self._asked: dict[int, list[int]] = {}
        self._expected: dict[int, RecordDict] | None = None

    def collect(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        """Call the devices and return the replies that arrive, as `Fleet.collect` describes.

        If every node has dropped out, or no device of some group has replied in this or any earlier round,
        the missing devices are called once more. If that does not help, the job fails.
        """
        replies: dict[int, Reply] = {}
        for _ in range(2):
            replies |= self._ask(
                server_round, {k: call for k, call in calls.items() if k not in replies}, memory
            )
            self._heard_groups |= {self._group[device] for device in replies}
            are_all_out = not replies and self._nodes.is_empty
            unheard = [k for k in calls if are_all_out or self._group[k] not in self._heard_groups]
            if not unheard:
                return replies
        groups = ", ".join(dict.fromkeys(self._names[self._group[device]] for device in unheard))
        causes = dict.fromkeys(self._nodes.causes.get(device, "it is gone") for device in unheard)
        raise RuntimeError(
            f"round {server_round} has no upload of {groups}. The node of devices {spell(unheard)} "
            f"dropped out: {'; '.join(causes)}."
        )

    def imported(self) -> CodeRecord:
        """Return the record of the user's files that the nodes have imported for this job."""
        return self._code

    def requests(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, RecordDict]:
        """Return the content of the message for each node that hosts some of the called devices."""
        contents, self._asked = {}, {}
        for node, hosted in self._nodes.assignment(len(self._group)).items():
            if asked := [device for device in hosted if device in calls]:
                content = Request(
                    self._job_json, self._nodes.sources, server_round, self._scratch
                ).to_content()
                put_calls(content, {device: calls[device] for device in asked})
                put_memory(content, memory, asked)
                contents[node], self._asked[node] = content, asked
        return contents

    def expect(self, answers: dict[int, RecordDict]) -> None:
        """Store the nodes' answers to the last `requests`, for `collect` to use instead of asking again."""
        self._expected = answers

    def _ask(
        self, server_round: int, calls: Mapping[int, Call], memory: dict[int, Memory]
    ) -> dict[int, Reply]:
        answers, self._expected = self._expected, None
        try:
            if answers is None:
                answers = exchange(self._nodes, self.requests(server_round, calls, memory), self.timeout)
        except NodeError as error:
            raise RuntimeError(
                f"the node of devices {spell(self._asked[error.node])} failed: {error}"
            ) from None
        replies: dict[int, Reply] = {}
        for node, content in answers.items():
            replies |= self._read(content, self._asked[node], memory)
        return replies

    def _read(self, content: RecordDict, asked: list[int], memory: dict[int, Memory]) -> dict[int, Reply]:
        answer, replies = Answer.of(content), {}
        self._nodes.warn_once(answer.warnings)
        self._code = merged(self._code, answer.code)
        memory |= memory_of(content, asked)
        for device in asked:
            try:
                reply = reply_of(content, device)
            except (KeyError, ValueError, OverflowError):
                reply = None
            if reply and (reply.upload is None or reply.upload.devices.tolist() == [device]):
                replies[device] = reply
            else:
                logger.warning(
                    "The reply of device %d is left out of this round, since it is malformed or holds the "
                    "upload of another device.",
                    device,
                )
        return replies
