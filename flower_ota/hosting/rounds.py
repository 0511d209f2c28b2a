"""Working out which of the job's rounds a batch of an app's messages belongs to.

The app's own number for a round may differ from the job's, for example when it starts a second strategy and
counts from 1 again. An app that has its own loop instead of one of Flower's may not number its rounds at all.
"""

from dataclasses import dataclass
from functools import cached_property

from flwr.app import Message

from flower_ota.strategies.apps.contents import arrays_in
from flower_ota.strategies.apps.evidence import are_equal
from flower_ota.strategies.apps.patches import Loop
from flower_ota.strategies.layout import Arrays


@dataclass(frozen=True)
class MessageBatch:
    """Messages that a server sends at once.

    Attributes:
        messages: The messages, of which there is at least one.
        loop: The loop of Flower's in which they are sent.
        time_limit: The seconds after which the app would stop waiting.
        has_own_limit: Whether the app has set a limit itself, in place of Flower's default.
    """

    messages: list[Message]
    loop: Loop
    time_limit: float
    has_own_limit: bool

    @property
    def kind(self) -> str:
        """The batch's type: `train` if any message trains, or else the first one's type up to any dot."""
        kinds = [message.metadata.message_type.partition(".")[0] for message in self.messages]
        return "train" if "train" in kinds else kinds[0]

    @property
    def group_id(self) -> str:
        """The first message's `group_id`. It is meant for the round, but an app may put anything there."""
        return self.messages[0].metadata.group_id

    @property
    def app_round(self) -> int | None:
        """The app's own number for the round, from Flower's loop or `server-round`, if it has one."""
        configs = self.messages[0].content.config_records.values()
        stated = next((config["server-round"] for config in configs if "server-round" in config), None)
        return self.loop.server_round or (stated if isinstance(stated, int) else None)

    @cached_property
    def arrays(self) -> Arrays:
        """The arrays of the first message."""
        return arrays_in(self.messages[0].content)


class RoundCount:
    """Keeps track of the job's present round, and of the app's number for it.

    Attributes:
        job_round: The job's round that is under way, or 0 before the first.
        app_round: The app's own number for it, if it has one.
    """

    def __init__(self) -> None:
        self.job_round = 0
        self.app_round: int | None = None
        self._loop = Loop()
        self._first_training: MessageBatch | None = None

    @property
    def flowers_round(self) -> int | None:
        """The round under which Flower's own loop logs the results, or None in a loop of the app's own."""
        return None if self._loop.server_round is None else self.app_round

    def advance(self, waiting: MessageBatch | None, its_job_round: int) -> None:
        """Go to the job's next round.

        `waiting` is the app's next batch, if any, and belongs to the job's round `its_job_round`. If that is
        a later one, the app sends nothing in this round, and its number for it is counted back from the
        batch's.
        """
        self.job_round += 1
        self._first_training = None
        if self.app_round is not None:
            self.app_round += 1
        if waiting and (app_round := (waiting.loop.server_round or 0) - its_job_round + self.job_round) >= 1:
            self.app_round = app_round
            self._loop = waiting.loop

    def enter(self, batch: MessageBatch) -> None:
        """Record that a batch is sent in the present round."""
        if batch.kind == "train":
            self._first_training = self._first_training or batch
        if _marks_a_round(batch):
            self.app_round = batch.app_round
            self._loop = batch.loop

    def job_round_of(self, batch: MessageBatch, is_same_exchange: bool, has_received_a_sum: bool) -> int:
        """Return the job's round that a batch belongs to.

        If the app does not number its rounds, a round lasts for as long as its server sends the same model,
        even though it has received a sum that could have changed that model.

        Args:
            batch: The batch that the app wants to send.
            is_same_exchange: Whether it only adds more devices to the sum that is under way.
            has_received_a_sum: Whether the app has received a sum that could have changed its model.
        """
        if not _marks_a_round(batch):
            return self.job_round
        if batch.loop.server_round and batch.loop.identity is not self._loop.identity:
            return self.job_round + batch.loop.server_round
        if batch.app_round is not None and self.app_round is not None and batch.app_round >= self.app_round:
            return self.job_round + batch.app_round - self.app_round
        first = self._first_training
        if first is None:
            return max(self.job_round, 1)
        has_same_labels = batch.app_round == self.app_round and batch.group_id == first.group_id
        has_same_model = is_same_exchange or (has_received_a_sum and _contains(batch.arrays, first.arrays))
        return self.job_round if has_same_labels and has_same_model else self.job_round + 1


def _marks_a_round(batch: MessageBatch) -> bool:
    return batch.kind == "train" or (batch.kind == "evaluate" and batch.loop.server_round is not None)


def _contains(arrays: Arrays, model: Arrays) -> bool:
    return bool(model) and all(
        any(are_equal(layer, array) for array in arrays.values()) for layer in model.values()
    )
