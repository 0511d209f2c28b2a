"""What a group's server asks of a device, and what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from flower_ota.channel.exchange import Upload
from flower_ota.strategies.encodings.codec import Downlink

if TYPE_CHECKING:
    from flwr.app import RecordDict


@dataclass(frozen=True)
class Call:
    """A task's device gets a `downlink`; an app's a message's `content`.

    `draw` is the purpose and the round of the random stream under which an app answers. `time_limit` is
    how long the app's server would wait for the reply, in seconds. Only the server's clock reads it.
    """

    kind: str = "train"
    downlink: Downlink | None = None
    content: "RecordDict | None" = None
    group_id: str = ""
    draw: tuple[str, int] = ("train", 0)
    time_limit: float = math.inf

    @property
    def is_training(self) -> bool:
        """Whether it is of the kind `train`, or `train.ACTION`."""
        return self.kind.partition(".")[0] == "train"


@dataclass(frozen=True)
class Reply:
    """A task's upload, an app's content, or its error with Flower's code for it.

    Devices that have trained as one batch share one reply, whose upload has a row for each.
    """

    upload: Upload | None = None
    content: "RecordDict | None" = None
    error: str = ""
    error_code: int = 0


# Calls devices of one group, by their number in it. Those that are absent have no reply.
Ask = Callable[[dict[int, Call]], dict[int, Reply]]
