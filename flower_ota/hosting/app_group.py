"""A whole Flower app as a group: its own server leads, and only the weighted sum goes over the air."""

import contextlib
import logging
from collections import Counter
from dataclasses import replace

import numpy as np
from flwr.app import Error, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.hosting.clients import node_id
from flower_ota.hosting.failures import DeviceFailures, trial_reply
from flower_ota.hosting.folder import AppFolder
from flower_ota.hosting.rounds import MessageBatch, RoundCount
from flower_ota.hosting.server import AppServer
from flower_ota.strategies.apps.contents import news_in
from flower_ota.strategies.apps.mod import DEVICE
from flower_ota.strategies.apps.plan import Plan
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.summand import Weights
from flower_ota.strategies.flower_private import ErrorCode
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupResult, GroupServer, Round
from flower_ota.usercode.calling import blamed

logger = logging.getLogger("flower_ota")

# For a group that has sent nothing yet. The uplink needs some length for it.
_NO_MODEL: Arrays = {"none": np.zeros(4, np.float32)}


class AppGroup(GroupServer):
    """A round is the app's own. It has one exchange for each weighted sum that the app takes in it.

    `takes_rounds` says that the app has been told the job's number of rounds.
    """

    def __init__(
        self, name: str, place: GroupPlace, server: AppServer, folder: AppFolder, takes_rounds: bool
    ) -> None:
        super().__init__(name, place, {})
        self._server, self._folder, self._takes_rounds = server, folder, takes_rounds
        self._failures = DeviceFailures(name)
        self._device_of = {node_id(k): k for k in range(place.group.devices)}
        self._plan, self._count = Plan(place.group.rules, f"groups.{name}."), RoundCount()
        self._next: MessageBatch | None = None  # what the app waits to send, in the row `_next_row`
        self._next_row = 0
        self._last_row: int | None = None  # known once the app has ended
        self._adopts: list[bool] = []  # whether each round has begun with the last one's average
        self._has_trained = False
        self._has_guessed = False  # that an exchange without a number belongs to the last one's round
        self._begin_round()
        self._begin_exchange(None)

    @property
    def has_ended(self) -> bool:
        """See `GroupServer`."""
        return self._last_row is not None and self._count.row >= self._last_row

    @property
    def has_another_exchange(self) -> bool:
        """See `GroupServer`."""
        return self._next is not None and self._next_row == self._count.row

    def _begin_round(self) -> None:
        self._draws = Counter[tuple[str, int]]()
        self._answered: dict[str, list[Reply]] = {"train": [], "evaluate": []}
        self._exchanges: list[Replies] = []

    def _begin_exchange(self, batch: MessageBatch | None) -> None:
        self._training, self._asked, self._weights = batch, set[int](), Weights()
        self._replies: dict[int, Reply] = {}
        self._evaluated: Arrays = {}
        self._has_news, self._beside = False, 0
        self._held = Replies(batch.arrays if batch else {}, self._plan, self._server.ask)
        self._server.before_use = self._held.check
        if batch:
            self._plan.expects_models = batch.loop.is_flowers_own
            adopts = self._plan.note_next(batch.arrays)
            self._adopts += [adopts] if self._has_trained and not self._exchanges else []
            self._plan.exchange, self._has_trained = sum(bool(each.arrays) for each in self._exchanges), True
            self._has_guessed |= bool(self._exchanges) and batch.number is None
            self._exchanges.append(self._held)

    def _calls(self, batch: MessageBatch, server_round: int) -> dict[int, Call]:
        self._count.enter(batch)
        calls = {}
        for message in batch.messages:
            facts, kind = message.metadata, message.metadata.message_type
            if (device := self._device_of.get(facts.dst_node_id)) is None or device in calls:
                raise InputError(
                    f"app: its server sends to node {facts.dst_node_id} twice at once, or made it up."
                )
            if any(DEVICE in record for record in message.content.config_records.values()):
                raise InputError(
                    "app: it is over the air already. Run it with `flwr run`, or take OtAStrategy out."
                )
            draw = (kind + "+" * self._draws[kind, device], server_round)
            self._draws[kind, device] += 1
            calls[device] = Call(kind, content=message.content, group_id=facts.group_id, draw=draw)
            self._asked |= {device} if calls[device].is_training else set()
        return calls

    def _hold(self, round_: Round, batch: MessageBatch, replies: dict[int, Reply]) -> None:
        """Keep the arrays of training replies, and count what the others carry past the air."""
        self._failures.note(round_.number, replies, batch.kind)
        self._answered.get(batch.kind, []).extend(replies.values())
        for message in batch.messages:
            device = self._device_of[message.metadata.dst_node_id]
            if device not in replies or (content := replies[device].content) is None:
                continue
            if Call(message.metadata.message_type).is_training:
                self._held.hold(device, content)
                self.layout = self._held.layout or self.layout
            elif round_.number:  # before that, the server may fetch its first model
                self._beside += (scalars := news_in(content, message.content))
                on_air = self.layout.length if self.layout else 0
                self._plan.note_exact(scalars, on_air, f"a reply to '{batch.kind}'")

    def _answers(
        self, batch: MessageBatch, replies: dict[int, Reply], average: Arrays | None = None
    ) -> list[RecordDict | Error]:
        """Return what the app gets back: in training, with the average or stand-ins for the arrays."""
        answers: list[RecordDict | Error] = []
        for message in batch.messages:
            device = self._device_of[message.metadata.dst_node_id]
            if (reply := replies.get(device)) is None:
                answers.append(
                    Error(ErrorCode.NODE_UNAVAILABLE, "The device has dropped out, or is not scheduled.")
                )
            elif reply.content is None:
                answers.append(Error(reply.error_code, reply.error))
            elif Call(message.metadata.message_type).is_training:
                answers.append(self._held.shown(device, reply.content, average))
            else:
                answers.append(reply.content)
        return answers

    def _serve(self, round_: Round, batch: MessageBatch) -> list[RecordDict | Error]:
        if batch.kind == "evaluate":
            self._evaluated = batch.arrays
        replies = round_.ask(self._calls(batch, round_.number))
        self._hold(round_, batch, replies)
        return self._answers(batch, replies)

    def _run_on(self, round_: Round, answer: object) -> None:
        """Serve the app until it needs the sum, begins another exchange or round, or ends."""
        while True:
            with self._held.explained():
                request = self._server.resume(answer)
            if request is None:
                return self._end()
            if not isinstance(request, MessageBatch):
                self._weights = request
                return None
            is_same = self._is_same_exchange(request)
            row = self._count.row_of(request, is_same, self._has_news)
            if row > self._count.row or (request.kind == "train" and not is_same):
                self._next, self._next_row = request, row
                return None
            answer = self._serve(round_, request)

    def _is_same_exchange(self, batch: MessageBatch) -> bool:
        """A server may send an exchange's training messages a few at a time."""
        devices = {self._device_of.get(message.metadata.dst_node_id) for message in batch.messages}
        is_open = self._training is not None and not self._weights and self._plan.rules.weights == "auto"
        return is_open and not devices & self._asked

    def _end(self) -> None:
        if not self._has_trained:
            raise InputError("app: its server ends without a training message, so nothing goes over the air.")
        count = self._count
        skipped = self._server.ledger.last_round() - (count.number or 0) if count.in_flowers_loop else 0
        self._last_row = count.row + max(skipped, 0)

    def check(self, ask: Ask | None) -> None:
        """Run the app's first training, in which one real reply stands for all. It is not used afterwards."""

        def one_for_all(calls: dict[int, Call]) -> dict[int, Reply]:
            if ask is None or self._weights:
                raise _CheckedError
            if any(call.is_training for call in calls.values()):
                return dict.fromkeys(calls, trial_reply("app", calls, ask, "a trial round"))
            return ask(calls)

        self._plan.is_quiet, number = True, 0
        with blamed("app: its server"), contextlib.suppress(_CheckedError):
            while not self.plans and not self.has_ended:
                number += not self.has_another_exchange
                round_ = Round(number, {}, False, one_for_all, one_for_all)
                self.take(round_, one_for_all(self.calls(round_, None)))
                self.finish(round_, self._held.arrays[min(self._weights)] if self._weights else {}, False)
        self._held.close()

    def calls(self, round_: Round, strategies: MultiTaskStrategy | None) -> dict[int, Call]:
        """See `GroupServer`."""
        if self._count.row == 0:
            self._run_on(replace(round_, number=0), None)
        if self._count.row < round_.number:
            self._count.advance(self._next, self._next_row)
            self._begin_round()
        self._begin_exchange(None)
        if (batch := self._take_next()) and batch.kind != "train":
            self._run_on(round_, self._serve(round_, batch))
            batch = self._take_next()
        if batch is None:
            return {}
        self._begin_exchange(batch)
        return self._calls(batch, round_.number)

    def _take_next(self) -> MessageBatch | None:
        batch = self._next if self.has_another_exchange else None
        self._next = None if batch else self._next
        return batch

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """See `GroupServer`."""
        if self._training:
            self._hold(round_, self._training, replies)
            self._replies, self._weights = replies, self._held.stated_weights()
            if not self._weights:
                self._run_on(round_, self._answers(self._training, replies))
        if self._held.arrays and not self.plans:
            self.plans = [self._held.plan_text()]
        sent = {name: each for name, each in self._held.sent.items() if each.dtype.kind == "f" and each.size}
        self.layout = self.layout or Layout(
            {name: each.shape for name, each in (sent or _NO_MODEL).items()}, {}, {}
        )

    def uploads(self, round_: Round, strategies: MultiTaskStrategy) -> tuple[list[Upload], Arrays]:
        """See `GroupServer`."""
        if not self._weights:
            return [], round_.model
        first, group = self.place.first_device, self.place.index
        previous = self._held.previous()
        downlink = strategies.downlink(group, round_.number, previous, round_.stream_counter)
        uploads = self._held.uploads(
            self._weights, lambda k: first + k, strategies.strategies[group], downlink
        )
        return uploads, previous

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> GroupResult:
        """See `GroupServer`."""
        held, ledger = self._held, self._server.ledger
        if self._training and self._weights:
            held.note_average(recovered)
            self._has_news = any(
                not np.array_equal(recovered[k], each) for k, each in held.previous().items()
            )
            self._evaluated, is_stated = {}, self._plan.rules.weights != "auto"
            self._run_on(
                round_, self._answers(self._training, self._replies, recovered) if is_stated else recovered
            )
        held.close()
        exact = held.uncounted_scalars + self._beside
        found: dict[str, float] = {}
        if not self.has_another_exchange:
            if any(each.lack_arrays for each in self._exchanges) and not any(
                each.arrays for each in self._exchanges
            ):
                raise InputError(f"app: in round {round_.number}, {NO_ARRAYS}")
            number = self._count.number if self._count.in_flowers_loop else None
            found |= ledger.columns(self._answered["train"], self._answered["evaluate"], number)
        return GroupResult(self._model(round_, recovered), found, exact)

    def _model(self, round_: Round, recovered: Arrays) -> Arrays:
        """Return the server's model, or nothing if its own loop has made one that it never sends."""
        known = self._server.ledger.model() or (self._next.arrays if self._next else {}) or self._evaluated
        if known or not self._weights:
            return known or self._held.sent or round_.model
        return recovered if self._adopts and all(self._adopts) else {}

    def stop(self, rounds: int) -> None:
        """See `GroupServer`."""
        if self._has_guessed and self._takes_rounds and (self._last_row or rounds) < rounds:
            logger.warning(
                "groups.%s: its server has ended after %d of %d rounds, since exchanges that send the same "
                "model count as one round. To number them yourself, put 'server-round' into a ConfigRecord.",
                *(self.name, self._last_row, rounds),
            )
        if self._next is None:
            return
        if self._takes_rounds and self._next.number is None:
            raise InputError(
                f"app: its server was told of {rounds} rounds, and has not ended after {rounds} that began "
                "with a "
                "new model. Put 'server-round' into its messages' ConfigRecord, so that its own rounds are "
                "known. Or set app_config.num-server-rounds, and raise rounds."
            )
        logger.warning("groups.%s: its server wants more than %d rounds, and is stopped.", self.name, rounds)

    def close(self) -> dict[str, bytes]:
        """See `GroupServer`."""
        if self._server.is_closed:
            return {}
        self._server.close()
        return self._folder.written()


class _CheckedError(Exception):
    """The check has come as far as it can."""
