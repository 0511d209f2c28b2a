"""Telling which of the job's rounds a batch of an app's messages belongs to.

The app's own number of a round may differ from the job's, for example when it starts a second strategy.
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
        """It is `train` if any message is for training, and else the first one's type without its action."""
        kinds = [message.metadata.message_type.partition(".")[0] for message in self.messages]
        return "train" if "train" in kinds else kinds[0]

    @property
    def group_id(self) -> str:
        """Flower's field for a round, in which an app may put anything."""
        return self.messages[0].metadata.group_id

    @property
    def app_round(self) -> int | None:
        """The app's own number of the round, if it shows one."""
        configs = self.messages[0].content.config_records.values()
        stated = next((config["server-round"] for config in configs if "server-round" in config), None)
        return self.loop.server_round or (stated if isinstance(stated, int) else None)

    @cached_property
    def arrays(self) -> Arrays:
        """The arrays of the first message."""
        return arrays_in(self.messages[0].content)


class RoundCount:
    """Follows an app's rounds.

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
        """Go to the job's next round. The app skips it if the batch that is `waiting` has a later one."""
        self.job_round += 1
        self._first_training = None
        if self.app_round is not None:
            self.app_round += 1
        if waiting and (app_round := (waiting.loop.server_round or 0) - its_job_round + self.job_round) >= 1:
            self.app_round = app_round
            self._loop = waiting.loop

    def enter(self, batch: MessageBatch) -> None:
        """Take a batch into the present round."""
        if batch.kind == "train":
            self._first_training = self._first_training or batch
        if _marks_a_round(batch):
            self.app_round = batch.app_round
            self._loop = batch.loop

    def job_round_of(self, batch: MessageBatch, is_same_exchange: bool, has_received_a_sum: bool) -> int:
        """Return the job's round for a batch.

        Where an app numbers nothing, a round lasts for as long as its server sends the same model, although
        it has received a sum that could have changed it.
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
