"""How far a job has come. This is all that a checkpoint holds, since no random stream has a memory."""

from dataclasses import dataclass, field
from typing import Any

from flower_ota.channel.arrays import Memory
from flower_ota.channel.memory import JobMemory
from flower_ota.strategies.layout import Arrays
from flower_ota.usercode.record import CodeRecord

Row = dict[str, Any]
# The server's memory in which the first trial keeps its path gains and positions, for the report.
CHANNEL = "channel"
# The memory in which each app's group keeps a few numbers of its first training, to compare jobs by.
FINGERPRINTS = "fingerprints"


@dataclass
class JobState:
    """A job between two rounds.

    Attributes:
        rounds_done: The rounds behind it.
        models: Each group's model after them; none before the first.
        rows: Result rows, which only ever grow at their end. They are handed on, and never handed back.
        server: The server's memories by owner, such as `design`.
        devices: The devices' memories by number. The server keeps them, since a node may keep nothing.
        code: The users' files that made all this.
        files: At the job's end, what each group's app has written, by path.
        plans: What the apps send, in words.
        extra_exchanges: How many exchanges there have been beyond one in each round. Only a Flower app causes
            any, and its job cannot be resumed, so no checkpoint holds this.
    """

    rounds_done: int = 0
    models: list[Arrays] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    server: JobMemory = field(default_factory=dict)
    devices: dict[int, Memory] = field(default_factory=dict)
    code: CodeRecord = field(default_factory=dict)
    files: dict[int, dict[str, bytes]] = field(default_factory=dict)
    plans: list[str] = field(default_factory=list)
    extra_exchanges: int = 0

    @property
    def next_round(self) -> int:
        """The number of the round that comes next, or is under way."""
        return self.rounds_done + 1

    @property
    def stream_counter(self) -> int:
        """The running count of exchanges, from 1, by which the next one picks its random streams."""
        return self.next_round + self.extra_exchanges

    def copy_of_devices(self) -> dict[int, Memory]:
        """Return the devices' memories as a copy to which they may write."""
        return {device: dict(memory) for device, memory in self.devices.items()}
