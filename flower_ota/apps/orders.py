"""What passes between the ServerApp and a node, beside models and uploads."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flwr.app import ConfigRecord, RecordDict

from flower_ota.channel.arrays import Memory
from flower_ota.plugins.imported import CodeRecord, record_from_json
from flower_ota.strategies.records import from_record, to_record

MODEL, UPLOAD, _MEMORY = "model-", "upload-", "memory-"


@dataclass(frozen=True)
class Order:
    """The job as JSON, the run's packed `Sources`, and the devices that are to train in a round."""

    job: str
    sources: bytes
    server_round: int = 0
    devices: tuple[int, ...] = ()

    def to_content(self) -> RecordDict:
        """Return a message's content."""
        return RecordDict({"order": ConfigRecord(vars(self) | {"devices": list(self.devices)})})

    @classmethod
    def of(cls, content: RecordDict) -> "Order":
        """Undo `to_content`."""
        fields: dict[str, Any] = dict(content.config_records["order"])
        return cls(devices=tuple(fields.pop("devices")), **fields)


@dataclass(frozen=True)
class Answer:
    """A node's own config, what it found wrong, its warnings, and the users' files that it imported."""

    hosting: dict[str, object] = field(default_factory=dict)
    bad_input: str = ""
    warnings: list[str] = field(default_factory=list)
    code: CodeRecord = field(default_factory=dict)

    def to_content(self) -> RecordDict:
        """Return a reply's content."""
        return RecordDict({"answer": ConfigRecord({"json": json.dumps(vars(self))})})

    @classmethod
    def of(cls, content: RecordDict) -> "Answer":
        """Undo `to_content`."""
        fields = json.loads(str(content.config_records["answer"]["json"]))
        return cls(**fields | {"code": record_from_json(fields["code"])})


def put_memory(content: RecordDict, memory: Mapping[int, Memory], devices: Iterable[int]) -> None:
    """Add the memories of those of the devices that have one."""
    for device in devices:
        if memory.get(device):
            content[f"{_MEMORY}{device}"] = to_record(memory[device])


def memory_of(content: RecordDict, devices: Iterable[int]) -> dict[int, Memory]:
    """Undo `put_memory`."""
    records = content.array_records
    return {k: from_record(records[f"{_MEMORY}{k}"]) if f"{_MEMORY}{k}" in records else {} for k in devices}
