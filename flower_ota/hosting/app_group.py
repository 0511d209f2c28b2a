"""A group that is a whole Flower app. The app's own server leads, and its weighted sum goes over the air.

An *exchange* is one use of the uplink, and delivers one weighted sum. A *placeholder* stands in for an array
of one device's reply: it can be scaled and added, but not read (see strategies/apps/). A round is *lost* if
no upload arrives in it.

The job's server calls the methods of `AppGroup` in a fixed order, while the app's server runs a loop of its
own. In each exchange they meet like this:

    calls       The app has been waiting with its training messages, which now go to the devices.
    take        It gets the replies, with placeholders for their arrays, and runs until it needs their sum.
    uploads     The arrays go into the channel, with the weights of that sum.
    finish      It gets the sum as it was received, and runs until it wants to train again, or ends.
"""

import contextlib
import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from flwr.app import Error, Message, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.hosting.clients import node_id
from flower_ota.hosting.failures import DeviceFailures, trial_reply
from flower_ota.hosting.fingerprints import note_first_training
from flower_ota.hosting.folder import AppFolder
from flower_ota.hosting.grid import LATE
from flower_ota.hosting.rounds import MessageBatch, RoundCount
from flower_ota.hosting.server import AppServer
from flower_ota.strategies.apps.contents import scalars_in_other_reply
from flower_ota.strategies.apps.evidence import are_equal
from flower_ota.strategies.apps.flower_internals import NO_CONTENT
from flower_ota.strategies.apps.mod import DEVICE
from flower_ota.strategies.apps.plan import UploadPlan
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.summand import Weights
from flower_ota.strategies.flower_private import ErrorCode
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupResult, GroupServer, Round
from flower_ota.usercode.calling import blamed, describe

logger = logging.getLogger("flower_ota")

# The uplink needs a model size for every group, so this stands in for one that has sent no arrays yet.
_NO_MODEL = {"none": (4,)}
_WHY_ABSENT = (
    "A device is absent if the scheme's participants setting leaves it out, if the group's dropout hits it, "
    "or if it has no link to a receiver. With a simulated clock, it is also absent if it misses the "
    "deadline."
)
_SKIP_ERRORS = (
    "Let the server skip the replies for which has_error() is true, or remove the settings that make "
    "devices absent."
)


@dataclass
class _AppExchange:
    """What is known about the exchange that is under way. Devices are numbered within the group.

    Attributes:
        replies: The arrays of its training replies.
        batch: Its first batch of training messages, or None if the app does not train in it.
        answers: The devices' replies to that batch.
        asked: The devices that the app has asked to train.
        absent: The devices that have not replied to a message, and for which the app gets an error reply.
        late: Those among the absent that did train, but missed the deadline.
        weights: The weights of the sum, once they are known.
        has_received_a_sum: Whether the app has got an average that differs from that of a lost round.
        evaluated_model: The arrays that the app has last sent for evaluation.
        other_scalars: How many numbers the replies to other messages hold. These bypass the channel.
    """

    replies: Replies
    batch: MessageBatch | None
    answers: dict[int, Reply] = field(default_factory=dict)
    asked: set[int] = field(default_factory=set)
    absent: set[int] = field(default_factory=set)
    late: set[int] = field(default_factory=set)
    weights: Weights = field(default_factory=dict)
    has_received_a_sum: bool = False
    evaluated_model: Arrays = field(default_factory=dict)
    other_scalars: int = 0


class AppGroup(GroupServer):
    """The server side of a group that is a whole Flower app.

    The job's rounds follow the app's own. A round has one exchange for each weighted sum that the app takes.

    Args:
        name: The group's name.
        place: The group's settings, and the position of its devices among those of all groups.
        server: The app's ServerApp.
        folder: The folder in which the app works.
        takes_rounds: Whether the app's run config tells it the job's number of rounds.
    """

    def __init__(
        self, name: str, place: GroupPlace, server: AppServer, folder: AppFolder, takes_rounds: bool
    ) -> None:
        super().__init__(name, place, {})
        self._server = server
        self._folder = folder
        self._takes_rounds = takes_rounds
        self._failures = DeviceFailures(name)
        self._device_of_node = {node_id(device): device for device in range(place.group.devices)}
        self._plan = UploadPlan(place.group.rules, f"groups.{name}.")
        self._count = RoundCount()
        # This is the app's next batch, which is held back until the job's round `_waiting_for`.
        self._waiting: MessageBatch | None = None
        self._waiting_for = 0
        self._last_round: int | None = None  # It is known once the app has ended.
        # For each round after the first, this says whether the app began it by sending the previous average.
        self._adopts_average: list[bool] = []
        self._has_trained = False
        self._has_guessed_a_round = False
        self._begin_round()
        self._begin_exchange(None)

    @property
    def has_ended(self) -> bool:
        """Whether the app has ended, and the job has reached its last round."""
        return self._last_round is not None and self._count.job_round >= self._last_round

    @property
    def has_another_exchange(self) -> bool:
        """Whether the app waits to send more in the present round."""
        return self._waiting is not None and self._waiting_for == self._count.job_round

    def calls(self, round_: Round, strategies: MultiTaskStrategy | None) -> dict[int, Call]:
        """Return the app's training messages as calls, after delivering any others that come first."""
        if self._count.job_round == 0:
            self._run_app(replace(round_, number=0), None)
        if self._count.job_round < round_.number:
            self._count.advance(self._waiting, self._waiting_for)
            self._begin_round()
        self._begin_exchange(None)
        batch = self._pop_waiting()
        if batch and batch.kind != "train":
            self._run_app(round_, self._serve(round_, batch))
            batch = self._pop_waiting()
        if batch is None:
            return {}
        self._begin_exchange(batch)
        return self._calls_of(batch, round_)

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """Take the devices' replies, and find the weights of their sum.

        If the group's key `weights` does not state them, the app aggregates placeholders until they are
        known.
        """
        exchange = self._exchange
        if exchange.batch:
            self._note_replies(round_, exchange.batch, replies)
            note_first_training(round_.memory, self.place, exchange.replies.sent, exchange.replies.arrays)
            exchange.answers = replies
            exchange.weights = exchange.replies.stated_weights()
            if not exchange.weights:
                self._run_app(round_, self._answers_for_app(exchange.batch, replies))
        if exchange.replies.arrays and not self.plans:
            self.plans = [exchange.replies.plan_text()]
        if exchange.absent and exchange.replies.arrays and not exchange.weights:
            self._plan.warn(
                "app",
                f"its server takes no sum in round {round_.number}, in which some devices are absent, so "
                f"the group sends nothing. {_WHY_ABSENT} Let its strategy accept failures.",
            )
        if self.layout is None:
            sent = exchange.replies.sent.items()
            shapes = {name: array.shape for name, array in sent if array.dtype.kind == "f" and array.size}
            self.layout = Layout(shapes or _NO_MODEL, {}, {})

    def uploads(self, round_: Round, strategies: MultiTaskStrategy) -> tuple[list[Upload], Arrays]:
        """Return the uploads of the replies that have a weight, and the arrays to use if none arrives."""
        replies = self._exchange.replies
        weights = self._exchange.weights
        if not weights:
            return [], round_.model
        group = self.place.index
        downlink = strategies.downlink(group, round_.number, replies.previous_model, round_.stream_counter)
        device_of = {sender: self.place.first_device + sender for sender in weights}
        return replies.uploads(weights, device_of, strategies.strategies[group], downlink), downlink.model

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> GroupResult:
        """Give the app its average, let it go on to its next training, and read the metrics it has logged."""
        exchange = self._exchange
        replies = exchange.replies
        if exchange.batch and exchange.weights:
            recovered = replies.received_average(recovered)
            exchange.has_received_a_sum = any(
                not are_equal(recovered[name], base) for name, base in replies.bases.items()
            )
            exchange.evaluated_model = {}
            if self._server.has_stated_weights:
                self._run_app(round_, self._answers_for_app(exchange.batch, exchange.answers, recovered))
            else:
                self._run_app(round_, recovered)
        replies.superposition.close()

        columns = {}
        if not self.has_another_exchange:
            has_arrays = any(training.arrays for training in self._trainings)
            if not has_arrays and any(training.lack_arrays for training in self._trainings):
                raise InputError(f"app: in round {round_.number}, {NO_ARRAYS}")
            answered = self._replies_by_kind
            columns = self._server.logs.columns(
                answered["train"], answered["evaluate"], self._count.flowers_round
            )
        exact_scalars = replies.uncounted_scalars + exchange.other_scalars
        return GroupResult(self._model(round_, recovered), columns, exact_scalars)

    def _model(self, round_: Round, average: Arrays) -> Arrays:
        """Return the app's global model, or no arrays if it cannot be known.

        The model is taken from the app's logs, or else from what the app sends next or has sent for
        evaluation. Failing that, it is the average, but only if the app has adopted the average in every
        round so far.
        """
        exchange = self._exchange
        model = (
            self._server.logs.model() or (self._waiting and self._waiting.arrays) or exchange.evaluated_model
        )
        if model or not exchange.weights:
            return model or exchange.replies.sent or round_.model
        return average if self._adopts_average and all(self._adopts_average) else {}

    def _begin_round(self) -> None:
        self._messages_sent = Counter[tuple[str, int]]()  # They are counted by their type and their device.
        self._replies_by_kind: dict[str, list[Reply]] = {"train": [], "evaluate": []}
        self._trainings: list[Replies] = []

    def _begin_exchange(self, batch: MessageBatch | None) -> None:
        replies = Replies(batch.arrays if batch else {}, self._plan, transmit=self._server.ask)
        self._exchange = _AppExchange(replies, batch)
        self._server.check_last_sum = replies.superposition.check
        if batch is None:
            return
        is_last_average = self._plan.note_broadcast(batch.arrays, batch.loop.is_flowers_own)
        if self._trainings:
            self._has_guessed_a_round |= batch.app_round is None
        elif self._has_trained:
            self._adopts_average.append(is_last_average)
        self._plan.exchange = sum(bool(training.arrays) for training in self._trainings)
        self._has_trained = True
        self._trainings.append(replies)

    def _pop_waiting(self) -> MessageBatch | None:
        if not self.has_another_exchange:
            return None
        batch = self._waiting
        self._waiting = None
        return batch

    def _run_app(self, round_: Round, answer: object) -> None:
        """Resume the app with `answer`, and deliver its messages to the devices as it sends them.

        This returns once the app needs the sum, wants to begin another exchange or round, or has ended.
        """
        exchange = self._exchange
        while isinstance(request := self._resume(answer), MessageBatch):
            is_same_exchange = self._is_same_exchange(request)
            job_round = self._count.job_round_of(request, is_same_exchange, exchange.has_received_a_sum)
            if job_round > self._count.job_round or (request.kind == "train" and not is_same_exchange):
                self._waiting = request
                self._waiting_for = job_round
                return
            answer = self._serve(round_, request)
        if request is None:
            self._note_end()
        else:
            exchange.weights = request

    def _resume(self, answer: object) -> Any:
        """Let the app run until its next request. If it fails after devices were absent, explain why."""
        try:
            with self._exchange.replies.explaining_errors():
                return self._server.resume(answer)
        except Exception as error:
            if self._exchange.absent and not isinstance(error, InputError):
                cause = f"the error reply of device {min(self._exchange.absent)}, which was absent"
                advice = f"{_WHY_ABSENT} {_SKIP_ERRORS}"
                if NO_CONTENT in str(error):
                    raise InputError(
                        f"app: its server fails on {cause} ({describe(error)}). {advice}"
                    ) from error
                logger.warning("groups.%s: its server may have failed on %s. %s", self.name, cause, advice)
            raise

    def _is_same_exchange(self, batch: MessageBatch) -> bool:
        """Tell whether a batch continues the present exchange, as when nodes train a few at a time."""
        exchange = self._exchange
        is_open = exchange.batch is not None and not exchange.weights and not self._server.has_stated_weights
        return is_open and exchange.asked.isdisjoint(map(self._device_of, batch.messages))

    def _note_end(self) -> None:
        if not self._has_trained:
            raise InputError("app: its server ends without a training message, so nothing goes over the air.")
        self._last_round = self._count.job_round
        if self._count.flowers_round is not None:  # Its last rounds may have sent no message.
            self._last_round += max(self._server.logs.last_round() - self._count.flowers_round, 0)

    def _device_of(self, message: Message) -> int:
        if (node := message.metadata.dst_node_id) not in self._device_of_node:
            raise InputError(
                f"app: its server sends a message to node {node}, which does not exist. Use the ids that "
                "grid.get_node_ids() returns."
            )
        return self._device_of_node[node]

    def _serve(self, round_: Round, batch: MessageBatch) -> list[RecordDict | Error]:
        """Send a batch to the devices at once, and return what the app gets back."""
        if batch.kind == "evaluate":
            self._exchange.evaluated_model = batch.arrays
        replies = round_.ask(self._calls_of(batch, round_))
        self._note_replies(round_, batch, replies)
        return self._answers_for_app(batch, replies)

    def _calls_of(self, batch: MessageBatch, round_: Round) -> dict[int, Call]:
        self._count.enter(batch)
        if batch.has_own_limit and round_.is_late is None:
            self._plan.warn(
                "app",
                f"its server's timeout of {batch.time_limit:g} s is ignored, since devices take no "
                "simulated time in this run, and so none is ever late. To make the timeout a deadline, "
                "give the group the key compute.",
                cause="timeout",
            )
        calls = {}
        for message in batch.messages:
            device = self._device_of(message)
            if device in calls:
                raise InputError(
                    f"app: its server sends two messages to node {node_id(device)} in one call. Send them in "
                    "separate calls."
                )
            if any(DEVICE in record for record in message.content.config_records.values()):
                raise InputError(
                    "app: it is over the air already, since it uses OtAStrategy. Run it with `flwr run`, or "
                    "replace OtAStrategy with one of Flower's strategies."
                )
            # Each further message of the same type in a round gets a random stream of its own.
            kind = message.metadata.message_type
            draw = (kind + "+" * self._messages_sent[kind, device], round_.number)
            self._messages_sent[kind, device] += 1
            calls[device] = Call(
                kind,
                content=message.content,
                group_id=message.metadata.group_id,
                draw=draw,
                time_limit=batch.time_limit,
            )
            if calls[device].is_training:
                self._exchange.asked.add(device)
        return calls

    def _note_replies(self, round_: Round, batch: MessageBatch, replies: dict[int, Reply]) -> None:
        """Keep the arrays of training replies, and count the numbers in others, which bypass the channel."""
        exchange = self._exchange
        self._failures.note(round_.number, replies, batch.kind)
        self._replies_by_kind.get(batch.kind, []).extend(replies.values())
        for message in batch.messages:
            device = self._device_of(message)
            if device not in replies:
                exchange.absent.add(device)
                if round_.is_late and round_.is_late(self.place.first_device + device):
                    exchange.late.add(device)
            elif (content := replies[device].content) is None:
                continue
            elif Call(message.metadata.message_type).is_training:
                exchange.replies.add(device, content)
                self.layout = exchange.replies.layout or self.layout
            elif round_.number:  # Before the first round, the server may fetch its first model for free.
                scalars = scalars_in_other_reply(content, message.content)
                exchange.other_scalars += scalars
                on_air = self.layout.length if self.layout else 0
                self._plan.warn_of_exact(scalars, on_air, f"a reply to '{batch.kind}'")

    def _answers_for_app(
        self, batch: MessageBatch, replies: dict[int, Reply], average: Arrays | None = None
    ) -> list[RecordDict | Error]:
        """Return what the app gets back. In training, the average or placeholders stand for the arrays."""
        answers: list[RecordDict | Error] = []
        for message in batch.messages:
            device = self._device_of(message)
            reply = replies.get(device)
            if reply is None and device in self._exchange.late:
                answers.append(LATE)
            elif reply is None:
                answers.append(Error(ErrorCode.NODE_UNAVAILABLE, f"The device is absent. {_WHY_ABSENT}"))
            elif reply.content is None:
                answers.append(Error(reply.error_code, reply.error))
            elif Call(message.metadata.message_type).is_training:
                answers.append(self._exchange.replies.for_strategy(device, reply.content, average))
            else:
                answers.append(reply.content)
        return answers

    def check(self, ask: Ask | None) -> None:
        """Run the app through its first training, with one device's reply standing in for all.

        The group cannot be used for a job afterwards.
        """

        def ask_one_for_all(calls: dict[int, Call]) -> dict[int, Reply]:
            if ask is None or self._exchange.weights:
                raise _CheckedError
            if any(call.is_training for call in calls.values()):
                return dict.fromkeys(calls, trial_reply("app", calls, ask, "a trial round"))
            return ask(calls)

        self._plan.is_quiet = True
        number = 0
        with blamed("app: its server"), contextlib.suppress(_CheckedError):
            while not self.plans and not self.has_ended:
                if not self.has_another_exchange:
                    number += 1
                round_ = Round(number, {}, False, ask_one_for_all, ask_one_for_all)
                self.take(round_, ask_one_for_all(self.calls(round_, None)))
                weights = self._exchange.weights
                self.finish(round_, self._exchange.replies.arrays[min(weights)] if weights else {}, False)
        self._exchange.replies.superposition.close()

    def stop(self, rounds: int) -> None:
        """Warn, or raise an error, if the app has not ended together with the job's `rounds`."""
        if self._has_guessed_a_round and self._takes_rounds and (self._last_round or rounds) < rounds:
            logger.warning(
                "groups.%s: its server has ended after %d of %d rounds, since consecutive trainings that "
                "start from the same model are counted as one round. To number the rounds yourself, put "
                "'server-round' into a ConfigRecord of the training messages.",
                *(self.name, self._last_round, rounds),
            )
        if self._waiting is None:
            return
        if self._takes_rounds and self._waiting.app_round is None:
            raise InputError(
                f"app: its server was told to run {rounds} rounds, but has not ended after {rounds}. It does "
                "not number its rounds, so each new model that it sent was counted as one. Put "
                "'server-round' into its messages' ConfigRecord, or set app_config.num-server-rounds and "
                "raise rounds."
            )
        logger.warning(
            "groups.%s: its server has not ended after the job's %d rounds, and is stopped. If the app "
            "runs a fixed number of rounds, raise rounds to match it.",
            self.name,
            rounds,
        )

    def close(self) -> dict[str, bytes]:
        """End the app's server, and return the files that the app has written."""
        if self._server.is_closed:
            return {}
        self._server.close()
        return self._folder.written()


class _CheckedError(Exception):
    """Ends `AppGroup.check` early, when there is nothing more that it can try."""
