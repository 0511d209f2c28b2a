"""The contents of the messages between the ServerApp and a node, and their conversion to Flower records.

A training message holds a `Request`, a *call* for each device, which says what it is to do, and the devices'
*memories*, which are the arrays that they keep between rounds. The reply holds an `Answer`, each device's
reply and the updated memories. The server stores the memories, since a node's process may not outlive a
message.
"""

import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from flower_ota.channel.arrays import Memory
from flower_ota.strategies.encodings.codec import Downlink
from flower_ota.strategies.records import from_record, to_record, upload_from_record, upload_to_record
from flower_ota.tasks.calls import Call, Reply
from flower_ota.usercode.record import CodeRecord, record_from_json

_MEMORY = "memory-"


@dataclass(frozen=True)
class Request:
    """What a node needs to know in order to work on a job.

    Attributes:
        job: The job, as JSON.
        sources: The copies of the user's files, from `Sources.to_bytes`.
        server_round: The round, or 0 in the query with which the server first contacts a node.
        scratch: The name of the temporary folder in which the job's Flower apps work, if there is one.
    """

    job: str
    sources: bytes
    server_round: int = 0
    scratch: str = ""

    def to_content(self) -> RecordDict:
        """Return a new message content that holds this request."""
        return RecordDict({"request": ConfigRecord(vars(self).copy())})

    @classmethod
    def of(cls, content: RecordDict) -> "Request":
        """Read the request from a message's content."""
        fields: dict[str, Any] = dict(content.config_records["request"])
        return cls(**fields)


@dataclass(frozen=True)
class Answer:
    """What a node reports about itself in a reply.

    Attributes:
        hosting: The entries of its node config that say which devices it hosts.
        bad_input: The message of the `InputError` that its checks have raised, if any.
        warnings: Its warnings, for the server to log.
        code: The record of the user's files that it has imported.
    """

    hosting: dict[str, object] = field(default_factory=dict)
    bad_input: str = ""
    warnings: list[str] = field(default_factory=list)
    code: CodeRecord = field(default_factory=dict)

    def to_content(self) -> RecordDict:
        """Return a new reply content that holds this answer."""
        return RecordDict({"answer": ConfigRecord({"json": json.dumps(vars(self))})})

    @classmethod
    def of(cls, content: RecordDict) -> "Answer":
        """Read the answer from a reply's content."""
        fields = json.loads(str(content.config_records["answer"]["json"]))
        return cls(**fields | {"code": record_from_json(fields["code"])})


def put_memory(content: RecordDict, memory: Mapping[int, Memory], devices: Iterable[int]) -> None:
    """Add the memories of these devices to a content, leaving out those that are empty."""
    for device in devices:
        if memory.get(device):
            content[f"{_MEMORY}{device}"] = to_record(memory[device])


def memory_of(content: RecordDict, devices: Iterable[int]) -> dict[int, Memory]:
    """Read the memories that `put_memory` has added. A device without one gets an empty memory."""
    records = content.array_records
    return {k: from_record(records[f"{_MEMORY}{k}"]) if f"{_MEMORY}{k}" in records else {} for k in devices}


def _put_part(content: RecordDict, prefix: str, part: RecordDict) -> None:
    content.update({f"{prefix}/{key}": record for key, record in part.items()})


def _part(content: RecordDict, prefix: str, keys: Iterable[str]) -> RecordDict:
    return RecordDict({key: content[f"{prefix}/{key}"] for key in keys})


def put_calls(content: RecordDict, calls: Mapping[int, Call]) -> None:
    """Add the devices' calls to a content. A downlink or message that several share is added only once."""
    listed, numbers = {}, dict[int, int]()
    for device, call in calls.items():
        shared = call.downlink or call.content
        if id(shared) not in numbers:
            numbers[id(shared)] = len(numbers)
            part = _downlink_records(call.downlink) if call.downlink else call.content
            _put_part(content, f"call-{numbers[id(shared)]}", part or RecordDict())
        keys = None if call.content is None else list(call.content)
        listed[device] = [numbers[id(shared)], keys, call.kind, call.group_id, call.draw]
    content["calls"] = ConfigRecord({"json": json.dumps(listed)})


def _downlink_records(downlink: Downlink) -> RecordDict:
    listed = [downlink.server_round, downlink.stream_counter, downlink.lengths, list(downlink.messages)]
    facts = ConfigRecord({"json": json.dumps(listed)})
    records = RecordDict(
        {"model": to_record(downlink.model), "broadcast": to_record(downlink.broadcast), "facts": facts}
    )
    for device, message in downlink.messages.items():
        records[f"message-{device}"] = to_record(message)
    if downlink.earlier:
        _put_part(records, "earlier", _downlink_records(downlink.earlier))
    return records


def calls_of(content: RecordDict) -> dict[int, Call]:
    """Read the calls that `put_calls` has added, by device."""

    @functools.cache
    def downlink(prefix: str) -> Downlink:
        model = from_record(content.array_records[f"{prefix}/model"])
        broadcast = from_record(content.array_records[f"{prefix}/broadcast"])
        facts = str(content.config_records[f"{prefix}/facts"]["json"])
        server_round, stream_counter, lengths, addressed = json.loads(facts)
        messages = {k: from_record(content.array_records[f"{prefix}/message-{k}"]) for k in addressed}
        earlier = downlink(f"{prefix}/earlier") if f"{prefix}/earlier/facts" in content else None
        return Downlink(server_round, stream_counter, model, tuple(lengths), broadcast, earlier, messages)

    calls = {}
    for device, fields in json.loads(str(content.config_records["calls"]["json"])).items():
        number, keys, kind, group_id, draw = fields
        if keys is None:
            calls[int(device)] = Call(kind, downlink(f"call-{number}"))
        else:
            part = _part(content, f"call-{number}", keys)
            calls[int(device)] = Call(kind, content=part, group_id=group_id, draw=tuple(draw))
    return calls


def put_replies(content: RecordDict, replies: Mapping[int, Reply]) -> None:
    """Add the devices' replies to a content."""
    listed = {}
    for device, reply in replies.items():
        if reply.upload is not None:
            own_row = np.flatnonzero(reply.upload.devices == device)
            content[f"upload-{device}"] = upload_to_record(reply.upload.rows(own_row))
        _put_part(content, f"reply-{device}", reply.content or RecordDict())
        listed[device] = [
            None if reply.content is None else list(reply.content),
            reply.error,
            reply.error_code,
        ]
    content["replies"] = ConfigRecord({"json": json.dumps(listed)})


def reply_of(content: RecordDict, device: int) -> Reply:
    """Read one device's reply from those that `put_replies` has added."""
    if f"upload-{device}" in content:
        return Reply(upload_from_record(content.array_records[f"upload-{device}"]))
    keys, error, code = json.loads(str(content.config_records["replies"]["json"]))[str(device)]
    part = None if keys is None else _part(content, f"reply-{device}", keys)
    return Reply(content=part, error=error, error_code=code)
