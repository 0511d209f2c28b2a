"""A whole Flower app as a group: its own server leads, and only the weighted sum goes over the air."""

import contextlib
import logging
from collections import Counter
from dataclasses import replace

from flwr.app import Error, Message, RecordDict
from flwr.common.constant import ErrorCode

from flower_ota.channel.checks import InputError
from flower_ota.hosting.clients import node_id
from flower_ota.hosting.server import AppServer
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.mod import DEVICE
from flower_ota.strategies.records import arrays_in
from flower_ota.strategies.replies import Replies, check_arrays, layout_of_reply
from flower_ota.strategies.summand import Weights
from flower_ota.strategies.uplink import Uplink
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupServer, Round, trial_reply
from flower_ota.usercode.calling import blamed

logger = logging.getLogger("flower_ota")


def _is_training(messages: list[Message]) -> bool:
    return any(Call(message.metadata.message_type).is_training for message in messages)


def _label(message: Message) -> object:
    """Return what a message says of its round, if anything."""
    configs = message.content.config_records.values()
    return next(
        (each["server-round"] for each in configs if "server-round" in each), message.metadata.group_id
    )


class AppGroup(GroupServer):
    """A round begins with the app's training messages, and lasts until it sends those of the next."""

    def __init__(self, name: str, place: GroupPlace, server: AppServer) -> None:
        super().__init__(name, place, {})
        self._server, self._device_of = server, {node_id(k): k for k in range(place.group.devices)}
        self._next: list[Message] = []  # the next round's training messages
        self._begin([])

    def _begin(self, messages: list[Message]) -> None:
        self._messages, self._asked, self._weights = messages, set[int](), Weights()
        self._counts, self._broadcast = Counter[tuple[str, int]](), Arrays()
        self._answered: dict[str, list[Reply]] = {"train": [], "evaluate": []}
        self._sent = arrays_in(messages[0].content) if messages else {}
        self._held = Replies(self._sent, self._place, self._server.ask)

    def _place(self, arrays: Arrays) -> Layout:
        self.layout = self.layout or layout_of_reply(arrays)
        check_arrays(arrays, self.layout.shapes, "the first round's")
        return self.layout

    def _calls(self, messages: list[Message], server_round: int) -> dict[int, Call]:
        calls = {}
        for message in messages:
            facts = message.metadata
            if (device := self._device_of.get(facts.dst_node_id)) is None or device in calls:
                raise InputError(
                    f"app: its server sends to node {facts.dst_node_id} twice at once, or made it up."
                )
            if any(DEVICE in record for record in message.content.config_records.values()):
                raise InputError(
                    "app: it is over the air already. Run it with `flwr run`, or take OtAStrategy out."
                )
            earlier = self._counts[facts.message_type, device]
            self._counts[facts.message_type, device] += 1
            draw = (facts.message_type + "+" * earlier, server_round)
            calls[device] = Call(
                facts.message_type, content=message.content, group_id=facts.group_id, draw=draw
            )
            self._asked |= {device} if calls[device].is_training else set()
        return calls

    def _answers(
        self, turn: Round, messages: list[Message], replies: dict[int, Reply]
    ) -> list[RecordDict | Error]:
        """Return what the app gets back: in training, with stand-ins for the arrays."""
        kind = messages[0].metadata.message_type.partition(".")[0]
        self.note_errors(turn, replies, kind)
        self._answered.get(kind, []).extend(replies.values())
        answers: list[RecordDict | Error] = []
        for message in messages:
            device, kind = self._device_of[message.metadata.dst_node_id], message.metadata.message_type
            if (reply := replies.get(device)) is None:
                answers.append(
                    Error(ErrorCode.NODE_UNAVAILABLE, "The device has dropped out, or is not scheduled.")
                )
            elif reply.content is None:
                answers.append(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reply.error))
            elif Call(kind).is_training:
                answers.append(self._held.seal(device, reply.content))
            else:
                self._check_no_model(kind, message.content, reply.content)
                answers.append(reply.content)
        return answers

    def _check_no_model(self, kind: str, sent: RecordDict, content: RecordDict) -> None:
        """Arrays of the model's shapes must not pass by the air, except for the server's first model."""
        if kind == "get_parameters" and self.layout is None:
            return
        shapes = {each.shape for each in (self._sent or arrays_in(sent)).values() if each.size > 1}
        if shapes & {each.shape for each in arrays_in(content).values()}:
            raise InputError(
                f"app: its replies to '{kind}' messages hold a model, which would not go over the air. "
                "Only replies to 'train' messages do."
            )

    def _run_on(self, turn: Round, answer: object) -> None:
        """Serve the app until it needs the round's sum, begins another round, or ends."""
        while True:
            with self._held.explained():
                request = self._server.resume(answer)
            if request is None:
                self.has_ended = True
                return
            if isinstance(request, dict):
                self._weights = request
                return
            if _is_training(request) and not self._belongs_to_round(request):
                self._next = request
                return
            self._broadcast = self._broadcast if _is_training(request) else arrays_in(request[0].content)
            answer = self._answers(turn, request, turn.reach(self._calls(request, turn.number)))

    def _belongs_to_round(self, messages: list[Message]) -> bool:
        """A server may send a round's training messages a few at a time."""
        devices = {self._device_of.get(message.metadata.dst_node_id) for message in messages}
        is_open = self._messages and not self._weights and not devices & self._asked
        return bool(is_open) and _label(messages[0]) == _label(self._messages[0])

    def check(self, reach: Ask | None) -> None:
        """Run the app's first round, in which one real reply stands for all. It is not used afterwards."""

        def one_for_all(calls: dict[int, Call]) -> dict[int, Reply]:
            if reach is None:
                raise _CheckedError
            call = calls[device := min(calls)]
            if call.is_training:
                return dict.fromkeys(calls, trial_reply("app", calls, reach, "a trial round"))
            if self._weights:
                if content := reach({device: call})[device].content:
                    self._check_no_model(call.kind, call.content or RecordDict(), content)
                raise _CheckedError
            return reach(calls)

        turn = Round(1, {}, False, one_for_all, one_for_all)
        with blamed("app: its server"), contextlib.suppress(_CheckedError):
            self.take(turn, one_for_all(self.calls(turn, None)))
            self.finish(turn, self._held.arrays[min(self._weights)] if self._weights else {}, False)
        self._held.close()

    def calls(self, turn: Round, uplink: Uplink | None) -> dict[int, Call]:
        """See `GroupServer`."""
        if not self._next:
            self._run_on(replace(turn, number=0), None)
        if self.has_ended:
            raise InputError("app: its server ends without a training message, so nothing goes over the air.")
        self._begin(self._next)
        self._next = []
        return self._calls(self._messages, turn.number)

    def take(self, turn: Round, replies: dict[int, Reply]) -> None:
        """See `GroupServer`."""
        self._run_on(turn, self._answers(turn, self._messages, replies))
        self.layout = self.layout or layout_of_reply(self._sent)

    def uploads(self, turn: Round, uplink: Uplink) -> tuple[list[Upload], Arrays]:
        """See `GroupServer`."""
        if not self._weights or self.layout is None:
            return [], turn.model
        first = self.place.first_device
        uploads = self._held.uploads(
            self._weights, lambda k: first + k, uplink, self.place.index, turn.number
        )
        return uploads, self._held.previous()

    def finish(self, turn: Round, recovered: Arrays, diverged: bool) -> tuple[Arrays, dict[str, float]]:
        """See `GroupServer`."""
        if self._weights:
            self._run_on(turn, recovered)
        self._held.close()
        ledger, upcoming = self._server.ledger, arrays_in(self._next[0].content) if self._next else {}
        model = ledger.model() or upcoming or self._broadcast or (recovered if self._weights else self._sent)
        return model, ledger.columns(self._answered["train"], self._answered["evaluate"])

    def close(self) -> dict[str, bytes]:
        """See `GroupServer`."""
        try:
            return {} if self._server.is_closed else self._server.folder.written()
        finally:
            self._server.close()


class _CheckedError(Exception):
    """The check has come as far as it can."""
