"""A group that has a ClientApp but no ServerApp.

flower-ota then acts as the server, and runs plain federated averaging from the group's `model`. Unlike a
whole app, such a group can be resumed from a checkpoint.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Upload
from flower_ota.hosting.failures import DeviceFailures, trial_reply
from flower_ota.hosting.fingerprints import note_first_training
from flower_ota.hosting.folder import AppFolder
from flower_ota.hosting.metrics import mean_columns
from flower_ota.strategies.apps import evidence
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps.contents import arrays_in, metrics_in, scalars_in
from flower_ota.strategies.apps.infinities import Infinities
from flower_ota.strategies.apps.plan import UploadPlan, entries
from flower_ota.strategies.apps.replies import check_arrays, with_floats_on_air
from flower_ota.strategies.apps.rules import CHANGE, MODEL
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.multi_task import MultiTaskStrategy
from flower_ota.strategies.records import from_record, to_record
from flower_ota.tasks.calls import Ask, Call, Reply
from flower_ota.tasks.task import GroupPlace
from flower_ota.training.groups import GroupResult, GroupServer, Round
from flower_ota.usercode.calling import blamed, seeded


def first_model(factory: Callable[[], Any], place: GroupPlace) -> tuple[Arrays, Layout | None]:
    """Build a group's initial model, and return its arrays and its layout.

    The layout says which arrays are trained. It is known only for a PyTorch model, and is otherwise None.
    """
    if hasattr(factory, "state_dict") and not isinstance(factory, type):
        raise InputError("model: the model is already built. Give its class, or a function that builds it.")
    with blamed("model: building the model"), seeded(place.streams.get("initial model", index=place.index)):
        model = factory()
    if hasattr(model, "named_parameters"):
        from flower_ota.tasks.torch_models import arrays_of, layout_of

        arrays = arrays_of(model)
        return arrays, layout_of(model, arrays)
    if isinstance(model, ArrayRecord):
        return from_record(model), None
    if hasattr(model, "get_weights"):
        model = model.get_weights()
    if not isinstance(model, Mapping | Sequence) or isinstance(model, str):
        raise InputError(
            f"model: the model is a {type(model).__name__}. Return a torch.nn.Module, or a list or mapping "
            "of arrays."
        )
    named = model.items() if isinstance(model, Mapping) else enumerate(model)
    return {str(name): np.array(array) for name, array in named}, None


class ClientGroup(GroupServer):
    """The server side of such a group. It sends the messages that Flower's FedAvg would send.

    Args:
        name: The group's name.
        place: The group's settings, and the position of its devices among those of all groups.
        model: What `first_model` returns.
        rate: The learning rate, which the ClientApp gets as `lr`.
        is_older: Whether the ClientApp uses Flower's older API, with a NumPyClient or a Client.
        folder: The folder in which the app works.
    """

    layout: Layout
    # These hold the model's constant infinite entries in this round, such as those of an attention mask, and
    # the model with zeros in their place.
    _infinities: Infinities
    _previous: Arrays

    def __init__(
        self,
        name: str,
        place: GroupPlace,
        model: tuple[Arrays, Layout | None],
        rate: float,
        is_older: bool,
        folder: AppFolder,
    ) -> None:
        arrays, known_layout = model
        self._plan = UploadPlan(place.group.rules, f"groups.{name}.")
        self.layout = self._plan.layout(arrays, arrays, known_layout)
        super().__init__(name, place, with_floats_on_air(arrays, self.layout))
        self._failures = DeviceFailures(name)
        self._rate = rate
        self._is_older = is_older
        self._folder = folder
        self._plan.kinds = dict.fromkeys(self.layout.air, CHANGE if place.group.replies == CHANGE else MODEL)
        self._replies: dict[int, Reply] = {}

    def _calls(self, kind: str, model: Arrays, server_round: int) -> dict[int, Call]:
        config = ConfigRecord({"lr": self._rate, "server-round": server_round})
        content = RecordDict({"arrays": to_record(model), "config": config})
        if self._is_older:
            prefix = internals.OLDER_INSTRUCTIONS[kind]
            content = RecordDict({f"{prefix}.parameters": content["arrays"], f"{prefix}.config": config})
        # Every evaluation uses the same random stream, and so draws the same test data.
        draw = (kind, server_round if kind == "train" else 0)
        call = Call(kind, content=content, group_id=str(server_round), draw=draw)
        return dict.fromkeys(range(self.place.group.devices), call)

    def _trained(self, content: RecordDict, model: Arrays) -> tuple[Arrays, float]:
        """Return a reply's trained model, under the array names of `model`, and the reply's weight."""
        group = self.place.group
        arrays = arrays_in(content)
        examples = 1.0 if group.weights == "equal" else metrics_in(content)[1]
        if examples is None or not arrays:
            raise InputError(
                "client_app: its training reply must hold arrays, and a MetricRecord with num-examples."
            )
        if list(arrays) == list(map(str, range(len(self.initial)))):
            arrays = dict(zip(self.initial, arrays.values(), strict=True))
        frozen = {name: self.initial[name] for name in self.layout.frozen}
        check_arrays(frozen | arrays, self.layout.shapes, "the group's model")
        self.plans = self.plans or [self._plan.text(self.layout, scalars_in(content))]
        exact = scalars_in(content) + entries(self.layout.side)
        self._plan.warn_of_exact(exact, self.layout.length, "a training reply")
        if group.replies == CHANGE:
            arrays = {name: model[name] + change for name, change in arrays.items()}
        return arrays, examples

    def check(self, ask: Ask | None) -> None:
        """Check the ClientApp by letting one device train and evaluate, unless the devices run elsewhere."""
        if ask is not None:
            reply = trial_reply("client_app", self._calls("train", self.initial, 1), ask, "a trial round")
            self._plan.is_quiet = True
            self._check_is_model(self._trained(reply.content or RecordDict(), self.initial)[0])
            trial_reply(
                "client_app", self._calls("evaluate", self.initial, 1), _evaluations(ask), "evaluation"
            )

    def _check_is_model(self, trained: Arrays) -> None:
        reply = self.layout.flatten(trained)
        sent = self.layout.flatten(self.initial)
        is_change = evidence.kind_of_reply([(reply, sent)]) == CHANGE and evidence.is_far_smaller(reply, sent)
        if self.place.group.replies == "auto" and is_change:
            raise InputError(
                "replies: a training reply looks like a change to the model rather than a whole model, and "
                "there is no ServerApp to show how it is used. Set replies to change to have it added to "
                "the model, or to model to have it replace the model."
            )

    def calls(self, round_: Round, strategies: MultiTaskStrategy | None) -> dict[int, Call]:
        """Send the model to all devices."""
        return self._calls("train", round_.model, round_.number)

    def take(self, round_: Round, replies: dict[int, Reply]) -> None:
        """Keep the replies until all groups have trained."""
        self._failures.note(round_.number, replies, "train")
        self._replies = replies
        if round_.number == 1:
            arrays = {device: arrays_in(reply.content) for device, reply in replies.items() if reply.content}
            note_first_training(round_.memory, self.place, round_.model, arrays)

    def uploads(self, round_: Round, strategies: MultiTaskStrategy) -> tuple[list[Upload], Arrays]:
        """Encode the trained models on the devices' behalf."""
        self._infinities = self._plan.infinities(round_.model, self.layout)
        previous = self._infinities.finite_base(round_.model)
        downlink = strategies.downlink(self.place.index, round_.number, previous, round_.stream_counter)
        uploads = []
        for device, reply in self._replies.items():
            if reply.content is not None:
                trained, examples = self._trained(reply.content, round_.model)
                trained = self._infinities.finite_reply(trained)
                uploads.append(
                    strategies.encode(self.place.first_device + device, trained, examples, downlink)
                )
        self._previous = previous
        return uploads, previous

    def finish(self, round_: Round, recovered: Arrays, diverged: bool) -> GroupResult:
        """Adopt the recovered model, and let the devices evaluate it where that is due."""
        model = round_.model if recovered is self._previous else self._infinities.put_back(recovered)
        columns = mean_columns(self._replies.values(), "train")
        exact_scalars = sum(scalars_in(reply.content) for reply in self._replies.values() if reply.content)
        self._replies = {}
        if round_.evaluating and not diverged:
            replies = _evaluations(round_.ask_to_evaluate)(self._calls("evaluate", model, round_.number))
            self._failures.note(round_.number, replies, "evaluate")
            columns |= mean_columns(replies.values(), "test")
        return GroupResult(model, columns, exact_scalars)

    def close(self) -> dict[str, bytes]:
        """Return the files that the app has written."""
        return self._folder.written()


def _evaluations(ask: Ask) -> Ask:
    """Wrap `ask` so that a ClientApp without an evaluate function gives empty replies instead of errors."""
    return lambda calls: {
        device: Reply() if internals.NO_EVALUATION in reply.error else reply
        for device, reply in ask(calls).items()
    }
