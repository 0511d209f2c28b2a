"""`OtAStrategy`: federated averaging through the simulated radio channel."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flower_ota.channel.air import Air
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.rayleigh import rayleigh
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scenario import RadioGroup, Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies import flower_private as private
from flower_ota.strategies import records
from flower_ota.strategies.apps.mod import DEVICE
from flower_ota.strategies.apps.plan import Plan
from flower_ota.strategies.apps.refusals import check_callers, check_strategy
from flower_ota.strategies.apps.replies import NO_ARRAYS, Replies
from flower_ota.strategies.apps.rules import Rules, Selection
from flower_ota.strategies.apps.summand import Weights
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.uplink import Uplink

_WRAP_INSTEAD = (
    "Wrap Flower's own strategy instead, as in over_the_air(FedAdam(), 'level3'), with no ota_mod."
)


class OtAStrategy(FedAvg):
    """One group's aggregation over the air. Alone, it replaces FedAvg in an app that uses `ota_mod`.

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
        self.scheme, self.network, self.radio = scheme or Scheme(), network or Network(), radio or Radio()
        self._channel, self._streams = channel, Streams(seed)
        self.plan, self._is_announced = Plan(Rules(replies, "auto", buffers, frozen, on_air)), False
        self._uplink: Uplink | None = None
        self._group = 0
        self._device_of_node: dict[int, int] = {}
        self._arrays: Arrays = {}

    def join(self, uplink: Uplink, group: int) -> "OtAStrategy":
        """Become one group of an uplink that others share, and that the server loads each round."""
        self._uplink, self._group = uplink, group
        return self

    def __init_subclass__(cls) -> None:
        later = cls.__mro__[cls.__mro__.index(OtAStrategy) + 1 :]
        cls._skipped = [
            each for each in later if "aggregate_train" in vars(each) and each not in FedAvg.__mro__
        ]

    def __getstate__(self) -> dict[str, Any]:
        """The radio is made anew from its seed, so only its size and memory are kept."""
        uplink = self._uplink
        kept = uplink and (uplink.layouts[0], uplink.air.scenario.sizes[0], uplink.air.memory)
        return vars(self) | {"_uplink": kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {"_uplink": None})
        if state["_uplink"]:
            layout, devices, memory = state["_uplink"]
            self.connect(layout, devices).air.memory = memory

    def initialize_parameters(self, client_manager: object) -> None:
        """Only Flower's older API calls this."""
        raise InputError(f"strategy: OtAStrategy does not work in ServerAppComponents. {_WRAP_INSTEAD}")

    def layout(self, arrays: Arrays) -> Layout:
        """Return which of a model's arrays go over the air."""
        return self.plan.layout(arrays, arrays)

    def connect(self, layout: Layout, devices: int) -> Uplink:
        """Return this group's own uplink, which is made anew if it is for fewer devices or other arrays."""
        air = self._uplink.air if self._uplink else None
        if air is None or devices > air.scenario.sizes[0]:
            groups = [RadioGroup(devices)]
            air = Air(Scenario(self.network, self.radio, self.scheme, groups, self._streams, self._channel))
        if self._uplink is None or self._uplink.air is not air or self._uplink.layouts != [layout]:
            self._uplink = Uplink(air, [layout])
        return self._uplink

    def takes_part(self, server_round: int, device: int | None) -> bool:
        """Tell whether a device is to train. One that is not known yet must, and may then not send."""
        if self._uplink is None or device is None:
            return True
        return bool(self._uplink.air.schedule(server_round).present[device])

    def send(
        self,
        server_round: int,
        replies: Replies,
        weights: Weights,
        device_of: Mapping[int, int],
        devices: int,
    ) -> tuple[Arrays, dict[str, float]]:
        """Send replies over this group's own uplink, and return what `aggregate_fit` does."""
        assert replies.layout is not None
        if not self._is_announced:
            self._is_announced = True
            logging.getLogger("flwr").info("%s", replies.plan_text())
        uplink = self.connect(replies.layout, devices)
        uplink.load(server_round, replies.uploads(weights, device_of.__getitem__, uplink, 0, server_round))
        average, metrics = self.aggregate_fit(server_round, replies.previous())
        replies.note_average(average)
        if replies.uncounted_scalars:
            metrics["side_channel_scalars"] = (
                metrics.get("side_channel_scalars", 0) + replies.uncounted_scalars
            )
        return average, metrics

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Broadcast the model as FedAvg does, and ask `ota_mod` for each node's device."""
        check_callers()
        self._arrays = records.from_record(arrays)
        self.plan.expects_models = private.calling_loop().is_flowers_own
        self.plan.note_next(self._arrays)
        messages = super().configure_train(server_round, arrays, ConfigRecord({**config, DEVICE: True}), grid)
        device_of = self._device_of_node.get
        return [
            each for each in messages if self.takes_part(server_round, device_of(each.metadata.dst_node_id))
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Take FedAvg's average through the channel. The clients' own metrics are averaged as usual."""
        valid, failed = private.checked_replies(self, list(replies))
        if any(
            f"{private.OLDER_INSTRUCTIONS['train']}.parameters" in str(reply.error.reason) for reply in failed
        ):
            raise InputError(f"ClientApp: OtAStrategy cannot drive a NumPyClient. {_WRAP_INSTEAD}")
        contents = [reply.content for reply in valid]
        if not contents:
            return None, None
        if any(DEVICE not in content for content in contents):
            raise InputError("ClientApp: a reply is not an upload. Build it as ClientApp(mods=[ota_mod]).")
        places: list[Any] = [content.pop(DEVICE) for content in contents]
        held = Replies(self._arrays, self.plan, lambda weights: {})
        for sender, content in enumerate(contents):
            held.hold(sender, content)
        if not held.arrays:
            raise InputError(f"ClientApp: {NO_ARRAYS}")
        weights: dict[int, Any] = {
            sender: next(iter(content.metric_records.values()))[self.weighted_by_key]
            for sender, content in enumerate(contents)
        }
        if not any(weights.values()):
            raise InputError(f"ClientApp: every reply has the weight 0 in '{self.weighted_by_key}'.")
        device_of = {sender: place["device"] for sender, place in enumerate(places)}
        self._device_of_node |= {valid[sender].metadata.src_node_id: k for sender, k in device_of.items()}
        arrays, radio_metrics = self.send(server_round, held, weights, device_of, places[0]["count"])
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        metrics.update(radio_metrics)
        return records.to_record(arrays), metrics

    def aggregate_fit(
        self, server_round: int, arrays: Arrays, uploads: Iterable[Upload] | None = None
    ) -> tuple[Arrays, dict[str, float]]:
        """Return the recovered global model that follows `arrays`, and the round's radio metrics.

        Give `uploads` unless a shared uplink already holds the round. With no usable upload, or a
        result that is not finite, the model stays as it was.
        """
        if uploads is not None:
            uploads = list(uploads)
            devices = 1 + max((upload.device for upload in uploads), default=0)
            (self._uplink or self.connect(self.layout(arrays), devices)).load(server_round, uploads)
        if self._uplink is None:
            raise InputError("uploads: there are none. Pass them, or join an uplink first.")
        return self._uplink.recover(self._group, arrays)
