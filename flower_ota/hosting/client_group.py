"""A ClientApp without its server: plain federated averaging from the group's `model`, with checkpoints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.hosting.metrics import mean_columns
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.records import arrays_in, from_record, metrics_in, to_record
from flower_ota.strategies.replies import check_arrays, layout_of_reply
from flower_ota.strategies.uplink import Uplink
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupServer, Round, trial_reply
from flower_ota.usercode.calling import blamed, seeded


def first_model(factory: Callable[[], Any], place: GroupPlace) -> tuple[Arrays, Layout]:
    """Return the arrays and layout of a PyTorch model, or of a list or mapping of arrays."""
    if hasattr(factory, "state_dict") and not isinstance(factory, type):
        raise InputError("model: the model is already built. Give its class, or a function that builds it.")
    with blamed("model: building the model"), seeded(place.streams.get("initial model", index=place.index)):
        model = factory()
    if hasattr(model, "named_parameters"):
        from flower_ota.tasks.torch_models import arrays_of, layout_of

        arrays = arrays_of(model)
        return arrays, layout_of(model, arrays)
    model = model.get_weights() if hasattr(model, "get_weights") else model
    if not isinstance(model, Mapping | Sequence) or isinstance(model, str):
        raise InputError(
            f"model: the model is a {type(model).__name__}. Return a torch.nn.Module, or a list or mapping "
            "of arrays."
        )
    named = model.items() if isinstance(model, Mapping) else enumerate(model)
    arrays = (
        from_record(model)
        if isinstance(model, ArrayRecord)
        else {str(k): np.array(each) for k, each in named}
    )
    return arrays, layout_of_reply(arrays)


class ClientGroup(GroupServer):
    """Sends what Flower's FedAvg would, in the API that the ClientApp speaks."""

    layout: Layout

    def __init__(
        self, name: str, place: GroupPlace, model: tuple[Arrays, Layout], rate: float, is_older: bool
    ) -> None:
        super().__init__(name, place, model[0])
        self.layout, self._rate, self._is_older = model[1], rate, is_older
        self._replies: dict[int, Reply] = {}

    def _calls(self, kind: str, model: Arrays, server_round: int) -> dict[int, Call]:
        config = ConfigRecord({"lr": self._rate, "server-round": server_round})
        content = RecordDict({"arrays": to_record(model), "config": config})
        if self._is_older:
            start = "fitins" if kind == "train" else "evaluateins"
            content = RecordDict({f"{start}.parameters": content["arrays"], f"{start}.config": config})
        draw = (kind, server_round if kind == "train" else 0)  # every evaluation sees the same random test
        call = Call(kind, content=content, group_id=str(server_round), draw=draw)
        return dict.fromkeys(range(self.place.group.devices), call)

    def _trained(self, content: RecordDict) -> tuple[Arrays, float]:
        """Return a reply's arrays under the model's own names, and its weight."""
        arrays, examples = arrays_in(content), metrics_in(content)[1]
        if examples is None or not arrays:
            raise InputError(
                "client_app: its training reply must hold arrays, and a MetricRecord with num-examples."
            )
        if list(arrays) == list(map(str, range(len(self.initial)))):
            arrays = dict(zip(self.initial, arrays.values(), strict=True))
        frozen = {name: self.initial[name] for name in self.layout.frozen}
        check_arrays(frozen | arrays, self.layout.shapes, "the group's model")
        return arrays, examples

    def check(self, ask: Ask | None) -> None:
        """See `GroupServer`."""
        if ask is not None:
            reply = trial_reply("client_app", self._calls("train", self.initial, 1), ask, "a trial round")
            self._trained(reply.content or RecordDict())
            trial_reply(
                "client_app", self._calls("evaluate", self.initial, 1), _evaluations(ask), "evaluation"
            )

    def calls(self, round_: Round, uplink: Uplink | None) -> dict[int, Call]:
        """See `GroupServer`."""
        return self._calls("train", round_.model, round_.number)

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """See `GroupServer`."""
        self.note_errors(round_, replies, "train")
        self._replies = replies

    def uploads(self, round_: Round, uplink: Uplink) -> tuple[list[Upload], Arrays]:
        """See `GroupServer`."""
        uploads, downlink = [], uplink.downlink(self.place.index, round_.number, round_.model)
        for device, reply in self._replies.items():
            if reply.content is not None:
                trained, examples = self._trained(reply.content)
                uploads.append(uplink.encode(self.place.first_device + device, trained, examples, downlink))
        return uploads, round_.model

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> tuple[Arrays, dict[str, float]]:
        """See `GroupServer`."""
        found, self._replies = mean_columns(self._replies.values(), "train"), {}
        if round_.evaluating and not diverged:
            replies = _evaluations(round_.aside)(self._calls("evaluate", recovered, round_.number))
            self.note_errors(round_, replies, "evaluate")
            found |= mean_columns(replies.values(), "test")
        return recovered, found


def _evaluations(ask: Ask) -> Ask:
    """An app need not have an evaluate function."""
    return lambda calls: {
        device: Reply() if "No evaluate function registered" in reply.error else reply
        for device, reply in ask(calls).items()
    }
