"""`OtAStrategy`: federated averaging through the simulated radio channel."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flower_ota.channel.checks import InputError, suggestion
from flower_ota.channel.link import Senders
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies import records
from flower_ota.strategies.encoding import Encoding
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.uplink import Uplink
from flower_ota.strategies.upload import Upload


class OtAStrategy(FedAvg):
    """One group's aggregation over the air. Alone, it replaces FedAvg in an app that uses `ota_mod`.

    Args:
        scheme: How to aggregate; the paper's Level 3 by default.
        network: Where sites and devices stand; the paper's by default.
        radio: Powers and impairments; the paper's by default.
        seed: Fixes positions, fading and noise.
        buffers: Arrays that take the side channel, beside integers and BatchNorm statistics.
        frozen: Arrays that are not trained, and so not sent.
        **options: FedAvg's own arguments, such as `fraction_train`.
    """

    def __init__(
        self,
        scheme: Scheme | None = None,
        network: Network | None = None,
        radio: Radio | None = None,
        *,
        seed: int = 0,
        buffers: Collection[str] = (),
        frozen: Collection[str] = (),
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not isinstance(scheme, Scheme | None):
            raise InputError(f"scheme: {scheme!r} is not a Scheme. Pass flower_ota.preset({scheme!r}).")
        self.scheme, self.network, self.radio = scheme or Scheme(), network or Network(), radio or Radio()
        self._streams = Streams(seed)
        self._buffers, self._frozen = (
            [each] if isinstance(each, str) else each for each in (buffers, frozen)
        )
        self._uplink: Uplink | None = None
        self._group = 0
        self._arrays: Arrays = {}

    def join(self, uplink: Uplink, group: int) -> "OtAStrategy":
        """Become one group of an uplink that others share, and that the server loads each round."""
        self._uplink, self._group = uplink, group
        return self

    def _layout(self, arrays: Arrays) -> Layout:
        for name in (*self._buffers, *self._frozen):
            if name not in arrays:
                raise InputError(
                    f"buffers, frozen: the model has no array '{name}'. {suggestion(name, arrays)}"
                )
        return Layout.of(arrays, self._buffers, self._frozen)

    def _own_uplink(self, arrays: Arrays, devices: int) -> Uplink:
        if self._uplink is None:
            layout = self._layout(arrays)
            senders = [Senders(devices, layout.length)]
            self._uplink = Uplink(self.network, self.radio, self.scheme, senders, [layout], self._streams)
        return self._uplink

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Broadcast the model as FedAvg does, with instructions for `ota_mod`."""
        self._arrays = records.from_record(arrays)
        layout = self._layout(self._arrays)
        encoding = Encoding.of(self.scheme, (layout.length,), self._streams)
        messages = list(super().configure_train(server_round, arrays, config, grid))
        for message in messages:
            message.content[records.INSTRUCTIONS] = records.instructions_to_record(
                layout, encoding, server_round
            )
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Decode the replies and call `aggregate_fit`. The clients' own metrics are averaged as usual."""
        valid, _ = self._check_and_log_replies(list(replies), is_train=True, validate=False)
        contents = [reply.content for reply in valid]
        if not contents:
            return None, None
        if any(records.UPLOAD not in content for content in contents):
            raise InputError("ClientApp: a reply is not an upload. Build it as ClientApp(mods=[ota_mod]).")
        uploads = [records.upload_from_record(content.array_records[records.UPLOAD]) for content in contents]
        self._own_uplink(self._arrays, int(str(contents[0].config_records[records.PARTITIONS]["count"])))
        arrays, radio_metrics = self.aggregate_fit(server_round, self._arrays, uploads)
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
            self._own_uplink(arrays, devices).load(server_round, uploads)
        if self._uplink is None:
            raise InputError("uploads: there are none. Pass them, or join an uplink first.")
        with np.errstate(over="ignore", invalid="ignore"):
            delivery = self._uplink.deliver(self._group)
            if delivery is None:
                return arrays, {"devices": 0, "diverged": int(self._uplink.has_diverged(self._group))}
            layout = self._uplink.layouts[self._group]
            recovered = self._uplink.encoding.decode(
                delivery.received, delivery.uploads, delivery.gamma, arrays, layout
            )
        return recovered or arrays, {
            "devices": len(delivery.uploads),
            "diverged": int(recovered is None),
            "mse_predicted": delivery.mse_predicted,
            "mse_measured": delivery.mse_measured,
            "signal_power": float(delivery.gamma**2 @ [each.std**2 for each in delivery.uploads]),
            "side_channel_scalars": sum(each.side_channel_scalars for each in delivery.uploads),
            "fronthaul_scalars": int(delivery.fronthaul_scalars),
        }
