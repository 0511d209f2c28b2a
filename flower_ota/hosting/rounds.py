"""Telling which of an app's own rounds a batch of its messages belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flwr.app import Message

from flower_ota.strategies.apps.contents import arrays_in
from flower_ota.strategies.flower_private import Loop
from flower_ota.strategies.layout import Arrays


@dataclass(frozen=True)
class MessageBatch:
    """Messages that a server sends at once, and the loop of Flower's in which it does so."""

    messages: list[Message]
    loop: Loop

    @property
    def kind(self) -> str:
        """`train` if any is for training, and else the first's kind, without its action."""
        kinds = [message.metadata.message_type.partition(".")[0] for message in self.messages]
        return "train" if "train" in kinds else kinds[0]

    @property
    def group_id(self) -> str:
        """Flower's field for a round, in which an app may put anything."""
        return self.messages[0].metadata.group_id

    @property
    def number(self) -> int | None:
        """The app's own number of the round, if it shows one."""
        configs = self.messages[0].content.config_records.values()
        stated = next((each["server-round"] for each in configs if "server-round" in each), None)
        return self.loop.server_round or (stated if isinstance(stated, int) else None)

    @cached_property
    def arrays(self) -> Arrays:
        """The arrays of the first message."""
        return arrays_in(self.messages[0].content)


class RoundCount:
    """Follows an app's rounds. `row` is the job's round, and `number` the app's own for it."""

    def __init__(self) -> None:
        self.row = 0
        self.number: int | None = None
        self._loop = Loop()
        self._first: MessageBatch | None = None  # the row's first training

    @property
    def in_flowers_loop(self) -> bool:
        """Whether `number` is also that of Flower's own accounts."""
        return self._loop.server_round is not None

    def advance(self, waiting: MessageBatch | None, its_row: int) -> None:
        """Go to the next row, which the app skips if the batch that is `waiting` has a later one."""
        self.row, self._first = self.row + 1, None
        self.number = None if self.number is None else self.number + 1
        if waiting and (number := (waiting.loop.server_round or 0) - (its_row - self.row)) >= 1:
            self.number, self._loop = number, waiting.loop

    def enter(self, batch: MessageBatch) -> None:
        """Take a batch into the current row."""
        if batch.kind == "train":
            self._first = self._first or batch
        if batch.kind == "train" or (batch.kind == "evaluate" and batch.loop.server_round):
            self.number, self._loop = batch.number, batch.loop

    def row_of(self, batch: MessageBatch, is_same_exchange: bool, has_news: bool) -> int:
        """Return a batch's row. `has_news` says that the last exchange has brought the server something.

        Where an app numbers nothing, a round lasts for as long as the server sends the same model.
        """
        number, is_numbered = batch.number, batch.kind == "train" or batch.loop.server_round
        if batch.kind not in ("train", "evaluate") or not is_numbered:
            return self.row
        if batch.loop.server_round and batch.loop.identity is not self._loop.identity:
            return self.row + batch.loop.server_round
        if number is not None and self.number is not None and number >= self.number:
            return self.row + number - self.number
        if self._first is None:
            return max(self.row, 1)
        is_alike = number == self.number and batch.group_id == self._first.group_id
        is_same = is_same_exchange or (has_news and _holds(batch.arrays, self._first.arrays))
        return self.row if is_alike and is_same else self.row + 1


def _holds(arrays: Arrays, model: Arrays) -> bool:
    return bool(model) and all(
        any(np.array_equal(one, other) for other in arrays.values()) for one in model.values()
    )
