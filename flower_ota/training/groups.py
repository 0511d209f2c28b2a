"""A group's side of the server: what it asks of its devices in a round, and what it does with the result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.exchange import Upload
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace, Learner
from flower_ota.usercode.calling import blamed


@dataclass(frozen=True)
class Round:
    """What a group's server is told of the present exchange of a round.

    Attributes:
        number: The round, from 1.
        model: The group's global model.
        evaluating: Whether the model is to be evaluated after this round.
        ask: Calls devices of the group, and returns their replies.
        ask_to_evaluate: The same for an evaluation. One that is made only because the job ends here leaves
            the devices' memories as they were, so that a resumed job goes on as a longer one would.
        stream_counter: The running count of exchanges, by which the random streams are picked.
        memory: The job's memory.
        is_late: Tells whether a device, by its number among all, has missed the deadline. It is None in a job
            with no clock.
    """

    number: int
    model: Arrays
    evaluating: bool
    ask: Ask
    ask_to_evaluate: Ask
    stream_counter: int = 0
    memory: JobMemory = field(default_factory=dict)
    is_late: Callable[[int], bool] | None = None


class GroupResult(NamedTuple):
    """How an exchange has ended for a group.

    Attributes:
        model: The group's next global model.
        columns: Its own columns of metrics.csv, such as the test accuracy.
        app_scalars: The real numbers that its Flower app has sent exactly, beside the uploads.
    """

    model: Arrays
    columns: dict[str, float]
    app_scalars: int = 0


class GroupServer(ABC):
    """The part of the server that knows one group's task or Flower app.

    In each exchange, the server calls `calls`, `take`, `uploads` and `finish`, in that order.

    Attributes:
        name: The group's name in the config.
        place: Its settings, and where its devices stand among all.
        initial: Its first model. That of an app is not known, and empty.
        layout: The arrays that its devices send. Those of an app are not known before its first replies.
        plans: What an app sends, in words, once it has replied.
    """

    layout: Layout | None = None

    def __init__(self, name: str, place: GroupPlace, initial: Arrays) -> None:
        self.name = name
        self.place = place
        self.initial = initial
        self.plans: list[str] = []

    @property
    def has_ended(self) -> bool:
        """Whether the group wants no more rounds."""
        return False

    @property
    def has_another_exchange(self) -> bool:
        """Whether the group's round goes on after `finish`."""
        return False

    @abstractmethod
    def check(self, ask: Ask | None) -> None:
        """Raise `InputError` for what would fail in a run. Without `ask`, no device may be called."""

    @abstractmethod
    def calls(self, round_: Round, strategies: MultiTaskStrategy | None) -> dict[int, Call]:
        """Return the calls that make the devices train, by the device's number in the group.

        There are no `strategies` for as long as an app's layout is not known.
        """

    @abstractmethod
    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """Take the replies to those calls."""

    @abstractmethod
    def uploads(self, round_: Round, strategies: MultiTaskStrategy) -> tuple[list[Upload], Arrays]:
        """Return what goes over the air, and the model that the group keeps if nothing of it arrives."""

    @abstractmethod
    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> GroupResult:
        """Take the model that the group's strategy has recovered, and evaluate it where that is due."""

    def stop(self, rounds: int) -> None:  # noqa: B027
        """Warn if the end of the job, after so many rounds, cuts the group short."""

    def close(self) -> dict[str, bytes]:
        """End the job, and return the files that the group's app has written, by path."""
        return {}


class TaskGroup(GroupServer):
    """Federated averaging of a task, whose devices encode their own uploads."""

    def __init__(self, name: str, place: GroupPlace, learner: Learner, scheme: Scheme) -> None:
        super().__init__(name, place, learner.initial)
        self.layout = learner.layout
        self._learner = learner
        self._rate = scheme.server_learning_rate
        self._momentum = scheme.server_momentum
        if self._momentum is None:
            self._momentum = place.group.server_momentum
        self._uploads: list[Upload] = []

    def check(self, ask: Ask | None) -> None:
        """Evaluate the first model once."""
        with blamed("evaluation"):
            self._learner.evaluate(self.initial)

    def calls(self, round_: Round, strategies: MultiTaskStrategy | None) -> dict[int, Call]:
        """Broadcast the model to all devices."""
        assert strategies is not None
        downlink = strategies.downlink(self.place.index, round_.number, round_.model, round_.stream_counter)
        return dict.fromkeys(range(self.place.group.devices), Call(downlink=downlink))

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """Keep the uploads until all groups have trained. The devices of a batch share their reply."""
        self._uploads = list({id(reply): reply.upload for reply in replies.values() if reply.upload}.values())

    def uploads(self, round_: Round, strategies: MultiTaskStrategy) -> tuple[list[Upload], Arrays]:
        """Hand the uploads over, so that their memory is freed with the exchange."""
        uploads = self._uploads
        self._uploads = []
        return uploads, round_.model

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> GroupResult:
        """Apply the server's own learning rate and momentum, if it has any, and evaluate on the test set."""
        if not self._learner.learns:
            return GroupResult(self.initial, {})
        if (self._momentum or self._rate != 1) and recovered is not round_.model:
            recovered = self._server_step(round_, recovered)
        columns = {}
        if round_.number == 1:
            columns["initial_loss"] = self._learner.initial_loss
        if round_.evaluating and not diverged:
            columns |= {f"test_{name}": score for name, score in self._learner.evaluate(recovered).items()}
        return GroupResult(recovered, columns)

    def _server_step(self, round_: Round, recovered: Arrays) -> Arrays:
        """Step by η·m with m ← β·m + (recovered − previous), as torch.optim.SGD would at the server."""
        layout = self._learner.layout
        memory = round_.memory.setdefault(f"momentum {self.place.index}", {})
        previous = layout.flatten(round_.model)
        step = layout.flatten(recovered) - previous
        momentum = np.float32(self._momentum)
        memory["velocity"] = step + momentum * memory.get("velocity", np.float32(0))
        stepped: Vector = previous + np.float32(self._rate) * memory["velocity"].astype(np.float32)
        return layout.unflatten(stepped, recovered)
