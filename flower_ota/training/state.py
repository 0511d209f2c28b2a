"""How far a job has come. This is all that a checkpoint holds, since no random stream has a memory."""

from dataclasses import dataclass, field
from typing import Any

from flower_ota.strategies.layout import Arrays

Row = dict[str, Any]


@dataclass
class JobState:
    """The rounds done, each group's model after them (none before the first), and their result rows."""

    rounds_done: int = 0
    models: list[Arrays] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
