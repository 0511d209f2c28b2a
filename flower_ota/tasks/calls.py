"""The requests that a group's server sends to its devices, and their replies.

The same two classes serve the devices of a task and those of a Flower app, under every engine.
"""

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
    """A request to one device.

    Attributes:
        kind: Flower's type of the message, such as `train` or `evaluate`.
        downlink: For the device of a task, what the server broadcasts in this round.
        content: For the device of an app, the content of the Flower message.
        group_id: The `group_id` of that message, with which apps label their rounds. It is unrelated to the
            groups of devices.
        draw: The purpose and the round of the random stream that seeds an app's device while it answers.
        time_limit: How long an app's server would wait for the reply, in seconds. Only the simulated clock
            reads it.
    """

    kind: str = "train"
    downlink: Downlink | None = None
    content: "RecordDict | None" = None
    group_id: str = ""
    draw: tuple[str, int] = ("train", 0)
    time_limit: float = math.inf

    @property
    def is_training(self) -> bool:
        """Whether the call asks for training, so that its kind is `train` or `train.ACTION`."""
        return self.kind.partition(".")[0] == "train"


@dataclass(frozen=True)
class Reply:
    """A device's answer to a `Call`.

    Attributes:
        upload: From the device of a task, what it transmits. Devices that have trained as one batch share one
            reply, whose upload has a row for each of them.
        content: From the device of an app, the content of its Flower reply.
        error: The message of the error, if the device has failed.
        error_code: Flower's code for that error.
    """

    upload: Upload | None = None
    content: "RecordDict | None" = None
    error: str = ""
    error_code: int = 0


# A function of this type sends calls to the devices of one group, and returns their replies. Both are keyed
# by the device's number within the group. A device that is absent has no reply.
Ask = Callable[[dict[int, Call]], dict[int, Reply]]
