"""A group's side of the server: what it asks its devices in a round, and what it makes of their sum."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.checks import InputError
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.records import metrics_in
from flower_ota.strategies.uplink import Uplink
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace, Learner
from flower_ota.usercode.calling import blamed

logger = logging.getLogger("flower_ota")

_TRIED_DEVICES = 3


@dataclass(frozen=True)
class Round:
    """A group's round. `aside` is `ask` for an evaluation that the job's length may have called for.

    `use` numbers the uses of the air. It passes `number` once an app has taken two sums in a round.
    """

    number: int
    model: Arrays
    evaluating: bool
    ask: Ask
    aside: Ask
    use: int = 0


class GroupServer(ABC):
    """In each exchange of a round, the server calls `calls`, `take`, `uploads` and `finish`.

    `layout` and `initial` are not known before an app's first replies.
    """

    layout: Layout | None = None

    def __init__(self, name: str, place: GroupPlace, initial: Arrays) -> None:
        self.name, self.place, self.initial = name, place, initial
        self.plans: list[str] = []  # an app's, in words, once it has replied
        self._warned: set[tuple[int, str]] = set()

    @property
    def has_ended(self) -> bool:
        """Whether it wants no more rounds."""
        return False

    @property
    def has_another_exchange(self) -> bool:
        """Whether its round goes on after `finish`."""
        return False

    @abstractmethod
    def check(self, ask: Ask | None) -> None:
        """Raise `InputError` for what would fail. Without `ask`, no device may be called."""

    @abstractmethod
    def calls(self, round_: Round, uplink: Uplink | None) -> dict[int, Call]:
        """Return the round's training calls, by the device's number in the group.

        There is no `uplink` while an app's layout is not known.
        """

    @abstractmethod
    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """Take their replies."""

    @abstractmethod
    def uploads(self, round_: Round, uplink: Uplink) -> tuple[list[Upload], Arrays]:
        """Return what goes over the air, and the arrays that it follows."""

    @abstractmethod
    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> tuple[Arrays, dict[str, float]]:
        """Return the group's next model and columns, with any side_channel_scalars beyond the uploads'."""

    def stop(self, rounds: int) -> None:  # noqa: B027
        """Say so if the job's end cuts the group short."""

    def close(self) -> dict[str, bytes]:
        """End the job, and return the files that the group's app has written."""
        return {}

    def note_errors(self, round_: Round, replies: dict[int, Reply], doing: str) -> None:
        """Warn of each device whose app has raised. If none can train, there is no run to go on with."""
        errors = {device: reply.error for device, reply in replies.items() if reply.error}
        if doing == "train" and round_.number == 1 and len(errors) == len(replies) > 1:
            raise RuntimeError(
                f"groups.{self.name}: every device fails to train: {next(iter(errors.values()))}"
            )
        for device, error in errors.items():
            if (device, error) not in self._warned:
                self._warned.add((device, error))
                logger.warning(
                    "Round %d: device %d of %s does not %s: %s.",
                    round_.number,
                    device,
                    self.name,
                    doing,
                    error,
                )


def trial_reply(key: str, calls: dict[int, Call], ask: Ask, doing: str) -> Reply:
    """Return the first good reply of a few devices, if possible one with examples, or refuse the app."""
    errors, empty = [], []
    for device, call in sorted(calls.items())[:_TRIED_DEVICES]:
        if (reply := ask({device: call})[device]).error:
            errors.append(reply.error)
        elif reply.content and metrics_in(reply.content)[1] == 0:
            empty.append(reply)
        else:
            return reply
    if empty:
        return empty[0]
    raise InputError(f"{key}: {doing} fails ({errors[0]})." + " Mend that code." * (", line " in errors[0]))


class TaskGroup(GroupServer):
    """Federated averaging of a task, whose devices encode their own uploads."""

    def __init__(self, name: str, place: GroupPlace, learner: Learner) -> None:
        super().__init__(name, place, learner.initial)
        self._learner, self.layout, self._uploads = learner, learner.layout, list[Upload]()

    def check(self, ask: Ask | None) -> None:
        """See `GroupServer`."""
        with blamed("evaluation"):
            self._learner.evaluate(self.initial)

    def calls(self, round_: Round, uplink: Uplink | None) -> dict[int, Call]:
        """See `GroupServer`."""
        assert uplink is not None
        downlink = uplink.downlink(self.place.index, round_.use, round_.model)
        return dict.fromkeys(range(self.place.group.devices), Call(downlink=downlink))

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """See `GroupServer`."""
        self._uploads = [reply.upload for reply in replies.values() if reply.upload]

    def uploads(self, round_: Round, uplink: Uplink) -> tuple[list[Upload], Arrays]:
        """See `GroupServer`."""
        uploads, self._uploads = self._uploads, []
        self._memory = uplink.air.memory
        return uploads, round_.model

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> tuple[Arrays, dict[str, float]]:
        """See `GroupServer`."""
        if not self._learner.learns:
            return self.initial, {}
        if self.place.group.server_momentum and recovered is not round_.model:
            recovered = self._with_momentum(round_.model, recovered)
        scores = self._learner.evaluate(recovered) if round_.evaluating and not diverged else {}
        first = {"initial_loss": self._learner.initial_loss} if round_.number == 1 else {}
        return recovered, first | {f"test_{name}": value for name, value in scores.items()}

    def _with_momentum(self, previous: Arrays, recovered: Arrays) -> Arrays:
        """Step by m ← β·m + (recovered − previous), as torch.optim.SGD would at the server."""
        layout, memory = self._learner.layout, self._memory.setdefault(f"momentum {self.place.index}", {})
        before = layout.flatten(previous)
        step = layout.flatten(recovered) - before
        memory["velocity"] = step + np.float32(self.place.group.server_momentum) * memory.get(
            "velocity", np.float32(0)
        )
        return layout.unflatten(before + memory["velocity"], recovered)
