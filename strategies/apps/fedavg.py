"""Flower's FedAvg with its average taken over the air, for a ServerApp of the user's own."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flower_ota.channel.checks import InputError
from flower_ota.channel.exchange import Schedule, Upload
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.privacy import PRIVACY, privacy_leak
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.uplink import Uplink
from flower_ota.strategies import records
from flower_ota.strategies.apps import flower_internals as internals
from flower_ota.strategies.apps import patches, unused
from flower_ota.strategies.apps.mod import DEVICE
from flower_ota.strategies.apps.plan import UploadPlan
from flower_ota.strategies.apps.refusals import check_callers, check_strategy
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.rules import Rules, Selection
from flower_ota.strategies.apps.summand import NO_LATE_REPLIES, Weights
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.measures import exchange_columns
from flower_ota.strategies.multi_task import MultiTaskStrategy

_WRAP_INSTEAD = (
    "Wrap Flower's own strategy instead, as in over_the_air(FedAdam(), 'level3'), with no ota_mod."
)


# What belongs to the devices and to the model, and so stays when the network is drawn anew for a new node.
# The gain feedback, and the memories of users' schedulers, designs and impairments, describe the old network.
_LASTING_MEMORIES = (PRIVACY, "reports", "encoder", "decoder", "broadcast")


def check_one_reply_each(nodes: Sequence[object]) -> None:
    """Refuse a sum with two replies of one node, since a device sends only one signal at a time."""
    if len(set(nodes)) < len(nodes):
        raise InputError(f"strategy: it averages two replies of the same node. {NO_LATE_REPLIES}")


class OtAFedAvg(FedAvg):
    """Takes FedAvg's place in an app that uses `ota_mod`. Users know it as `flower_ota.OtAStrategy`.

    It is a job of one group with an uplink of its own. It turns Flower's messages into uploads, and hands
    them to that group's `strategies.strategy.OtAStrategy`.

    Args:
        scheme: How to aggregate; the paper's Level 3 by default.
        network: Where sites and devices stand; the paper's by default.
        radio: Powers and impairments; the paper's by default.
        channel: Where the channels come from; the paper's Rayleigh fading by default.
        seed: Fixes positions, fading and noise.
        buffers: Arrays that take the side channel, beside integers and BatchNorm statistics.
        frozen: Arrays that are not trained, and so not sent.
        on_air: Arrays that go over the air, whatever they look like.
        replies: What a training reply holds: `model`, `change`, or `auto` to find out.
        **options: FedAvg's own arguments, such as `fraction_train`.
    """

    # The strategies from which a subclass also inherits, and whose aggregation this one would hide.
    _skipped: Sequence[type] = ()

    def __init__(
        self,
        scheme: Scheme | None = None,
        network: Network | None = None,
        radio: Radio | None = None,
        *,
        channel: ChannelModel = rayleigh,
        seed: int = 0,
        buffers: Selection = (),
        frozen: Selection = (),
        on_air: Selection = (),
        replies: str = "auto",
        **options: Any,
    ) -> None:
        if self._skipped:
            raise InputError(
                f"strategy: OtAStrategy would skip the aggregation of {self._skipped[0].__name__}. "
                + _WRAP_INSTEAD
            )
        check_strategy(self)
        try:
            super().__init__(**options)
        except TypeError as error:
            raise InputError(f"strategy: {error}. {_WRAP_INSTEAD}") from None
        if not isinstance(scheme, Scheme | None):
            raise InputError(f"scheme: {scheme!r} is not a Scheme. Pass flower_ota.preset({scheme!r}).")
        self.scheme = scheme or Scheme()
        if self.scheme.side_channel != "free":
            raise InputError(
                "side_channel: in your own ServerApp, the replies' metrics reach the server outside the "
                "simulated radio, so their cost cannot be counted. Leave side_channel at free, or run the "
                "app as a group of a config."
            )
        self.network = network or Network()
        self.radio = radio or Radio()
        self.plan = UploadPlan(Rules(replies, "auto", buffers, frozen, on_air))
        self.broadcast: Arrays = {}
        self._channel_model = channel
        self._streams = Streams(seed)
        self._has_logged_plan = False
        self._device_of_node: dict[int, int] = {}

        # The job's state. It outlives the uplink, which is built anew when a node joins.
        self._memory: JobMemory = {}
        self._last_round = 0
        self._last_stream_counter = 0
        self._connected: MultiTaskStrategy | None = None
        self._schedule: tuple[int, Schedule] | None = None

        patches.patch_flower()
        self._ticket = unused.expect_a_round()

    def __init_subclass__(cls) -> None:
        later_bases = cls.__mro__[cls.__mro__.index(OtAFedAvg) + 1 :]
        cls._skipped = [
            base for base in later_bases if "aggregate_train" in vars(base) and base not in FedAvg.__mro__
        ]

    def __getstate__(self) -> dict[str, Any]:
        """The uplink follows from the seed, so only its layout and its size are stored."""
        unused.cancel_warning(self._ticket)  # The copy may be the one that is used.
        connected = self._connected
        size = connected and (connected.layouts[0], connected.uplink.scenario.sizes[0])
        return vars(self) | {"_connected": size}

    def __setstate__(self, state: dict[str, Any]) -> None:
        patches.patch_flower()
        vars(self).update(state | {"_connected": None})
        if state["_connected"]:
            self.connect(*state["_connected"])

    def initialize_parameters(self, client_manager: object) -> None:
        """Only Flower's older API calls this."""
        raise InputError(f"strategy: OtAStrategy does not work in ServerAppComponents. {_WRAP_INSTEAD}")

    def layout(self, arrays: Arrays) -> Layout:
        """Return which of a model's arrays go over the air."""
        return self.plan.layout(arrays, arrays)

    def connect(self, layout: Layout, devices: int) -> MultiTaskStrategy:
        """Return the group's strategy and uplink, built anew for more devices or for other arrays."""
        connected = self._connected
        if connected is None:
            connected = MultiTaskStrategy(self._new_uplink(devices), [layout], self._memory)
        elif devices > connected.uplink.scenario.sizes[0]:
            self._memory = {
                name: kept for name, kept in self._memory.items() if name.startswith(_LASTING_MEMORIES)
            }
            self._schedule = None
            connected = MultiTaskStrategy(self._new_uplink(devices), [layout], self._memory)
        elif connected.layouts != [layout]:
            connected = MultiTaskStrategy(connected.uplink, [layout], self._memory)
        self._connected = connected
        return connected

    def _scenario(self, devices: int) -> Scenario:
        groups = [RadioGroup(devices)]
        return Scenario(self.network, self.radio, self.scheme, groups, self._streams, self._channel_model)

    def _new_uplink(self, devices: int) -> Uplink:
        return Uplink(self._scenario(devices))

    def _stream_counter(self, server_round: int) -> int:
        """Return the count of the next exchange. A round's number that comes again gets new noise."""
        return self._last_stream_counter + max(1, server_round - self._last_round)

    def _next_schedule(self, server_round: int, uplink: Uplink) -> Schedule:
        """Return the schedule of the next exchange, for which the scheduler runs only once."""
        counter = self._stream_counter(server_round)
        if self._schedule is None or self._schedule[0] != counter:
            self._schedule = counter, uplink.schedule(server_round, counter, self._memory)
        return self._schedule[1]

    def note_broadcast(self, arrays: Arrays) -> None:
        """Begin a round in which the server sends these arrays."""
        unused.cancel_warning(self._ticket)
        check_callers()
        self.broadcast = arrays
        self.plan.note_broadcast(arrays, patches.current_loop.get().is_flowers_own)

    def takes_part(self, server_round: int, device: int | None) -> bool:
        """Tell whether a device is to train. One that is not known yet must, and may then not send."""
        if self._connected is None or device is None:
            return True
        return bool(self._next_schedule(server_round, self._connected.uplink).present[device])

    def check_exact_replies(self, what: str) -> None:
        """Refuse to let `what`, which the devices would send exactly, undermine an ε."""
        if self._scenario(1).has_privacy:
            raise privacy_leak(
                f"the app sends {what} to the server without the channel's noise",
                "Let training replies hold only arrays and num-examples, and evaluate on the server alone, "
                "with fraction_evaluate=0.",
            )

    def send(
        self,
        server_round: int,
        replies: Replies,
        weights: Weights,
        device_of: Mapping[int, int],
        devices: int,
    ) -> tuple[Arrays, dict[str, float]]:
        """Send an exchange's training replies over the air, and return what `aggregate_fit` does.

        Args:
            server_round: The round.
            replies: The replies' arrays, by sender.
            weights: The weight of each sender in the average.
            device_of: The device that each sender is.
            devices: The number of devices in the network.
        """
        assert replies.layout is not None
        if not self._has_logged_plan:
            self._has_logged_plan = True
            logging.getLogger("flwr").info("%s", replies.plan_text())
        connected = self.connect(replies.layout, devices)
        present = self._next_schedule(server_round, connected.uplink).present
        scheduled = {sender: weight for sender, weight in weights.items() if present[device_of[sender]]}
        previous = replies.previous_model
        downlink = connected.downlink(0, server_round, previous, self._stream_counter(server_round))
        uploads = replies.uploads(scheduled, device_of, connected.strategies[0], downlink)
        if exact_scalars := replies.uncounted_scalars:
            self.check_exact_replies("the metrics of its training replies")
        if replies.infinities.masks and connected.uplink.scenario.has_privacy:
            name = next(iter(replies.infinities.masks))
            raise privacy_leak(
                f"the infinities in '{name}' reach the server without the channel's noise",
                "Name that array in frozen.",
            )

        recovered, metrics = self.aggregate_fit(server_round, previous, uploads)
        if exact_scalars:
            metrics["side_channel_scalars"] = metrics.get("side_channel_scalars", 0) + exact_scalars
        return replies.received_average(recovered), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask the nodes to evaluate as FedAvg does, unless their scores would undermine an ε."""
        messages = list(super().configure_evaluate(server_round, arrays, config, grid))
        if messages:
            self.check_exact_replies("its clients' evaluations")
        return messages

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Broadcast the model as FedAvg does, and ask `ota_mod` for each node's device."""
        self.note_broadcast(records.from_record(arrays))
        messages = super().configure_train(server_round, arrays, ConfigRecord({**config, DEVICE: True}), grid)
        return [
            message
            for message in messages
            if self.takes_part(server_round, self._device_of_node.get(message.metadata.dst_node_id))
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Take FedAvg's average through the channel. The clients' own metrics are averaged as usual."""
        valid, failed = internals.checked_replies(self, list(replies))
        missing_record = f"{internals.OLDER_INSTRUCTIONS['train']}.parameters"
        if any(missing_record in str(reply.error.reason) for reply in failed):
            raise InputError(
                "ClientApp: it uses a NumPyClient, which cannot read the messages of OtAStrategy. "
                f"{_WRAP_INSTEAD}"
            )
        if not valid:
            return None, None
        nodes = [reply.metadata.src_node_id for reply in valid]
        contents = [reply.content for reply in valid]
        if any(DEVICE not in content for content in contents):
            raise InputError(
                "ClientApp: a training reply does not say which device it comes from, since the app lacks "
                "ota_mod. Build it as ClientApp(mods=[ota_mod])."
            )
        check_one_reply_each(nodes)

        # This strategy knows its weights, so it needs no placeholders, and nothing calls `transmit`.
        training = Replies(self.broadcast, self.plan, transmit=lambda weights: {})
        weights: dict[int, Any] = {}
        device_of = {}
        partitions: list[Any] = [content.pop(DEVICE) for content in contents]
        for sender, content in enumerate(contents):
            training.add(sender, content)
            weights[sender] = next(iter(content.metric_records.values()))[self.weighted_by_key]
            device_of[sender] = self._device_of_node[nodes[sender]] = partitions[sender]["device"]
        if not training.arrays:
            raise InputError(f"ClientApp: {NO_ARRAYS}")
        if not any(weights.values()):
            raise InputError(
                f"ClientApp: every reply has the weight 0 in '{self.weighted_by_key}', so there is no "
                "average to take. Let the clients report a positive number there."
            )

        arrays, radio_metrics = self.send(server_round, training, weights, device_of, partitions[0]["count"])
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        metrics.update(radio_metrics)
        return records.to_record(arrays), metrics

    def aggregate_fit(
        self, server_round: int, arrays: Arrays, uploads: Iterable[Upload]
    ) -> tuple[Arrays, dict[str, float]]:
        """Return the recovered global model that follows `arrays`, and the round's radio metrics.

        With no usable upload, or a result that is not finite, the model stays as it was.
        """
        unused.cancel_warning(self._ticket)
        uploads = list(uploads)
        devices = 1 + max((int(upload.devices.max()) for upload in uploads), default=0)
        connected = self._connected or self.connect(self.layout(arrays), devices)
        schedule = self._next_schedule(server_round, connected.uplink)
        counter = self._stream_counter(server_round)
        self._last_round = server_round
        self._last_stream_counter = counter
        exchange = connected.exchange(server_round, schedule, uploads, stream_counter=counter)
        aggregate = connected.strategies[0].aggregate_fit(exchange, arrays)
        return aggregate.model, exchange_columns(aggregate, connected.uplink.scenario, 0)
