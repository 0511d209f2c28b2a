"""`over_the_air` and `OtAStrategy`, which put the channel into a Flower server of the user's own.

The work is done in strategies/apps/. This module adds the presets, and loads the user's own functions.
"""

from typing import Any

from flower_ota.channel.checks import within
from flower_ota.channel.models.network import Network
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.channel.uplink import Uplink
from flower_ota.loaded import (
    AnyChannel,
    AnyScheme,
    checked_uplink,
    loaded_channel_settings,
    loaded_network,
    loaded_radio,
    loaded_scheme,
)
from flower_ota.strategies.apps.fedavg import OtAFedAvg
from flower_ota.strategies.apps.plan import UploadPlan
from flower_ota.strategies.apps.rules import Rules, Selection
from flower_ota.strategies.apps.wrapper import AnyStrategy, check_can_be_wrapped, wrap
from flower_ota.usercode.channels import channel_model


class OtAStrategy(OtAFedAvg):
    """FedAvg with its average taken over the air, for an app whose ClientApp has `ota_mod`.

    Args:
        scheme: How to aggregate; the paper's Level 3 by default.
        network: Where sites and devices stand; the paper's by default.
        radio: Powers and impairments; the paper's by default.
        channel: A `Channel`, its keys, or its model; the paper's Rayleigh fading by default.
        **options: FedAvg's own arguments, such as `fraction_train`; and `seed`, `buffers`, `frozen`, `on_air`
            and `replies`, as for `over_the_air`.
    """

    def __init__(
        self,
        scheme: Scheme | None = None,
        network: Network | None = None,
        radio: Radio | None = None,
        *,
        channel: AnyChannel = None,
        **options: Any,
    ) -> None:
        scheme = loaded_scheme(scheme) if isinstance(scheme, Scheme) else scheme
        self._channel_settings = loaded_channel_settings(channel)
        self._loaded_model = channel_model(self._channel_settings)
        model = self._channel_settings.applied_to(self._loaded_model)
        super().__init__(
            scheme, loaded_network(network, channel), loaded_radio(radio), channel=model, **options
        )

    def _new_uplink(self, devices: int) -> Uplink:
        return checked_uplink(self._scenario(devices), self._channel_settings, self._loaded_model)


def over_the_air(
    strategy: AnyStrategy,
    scheme: AnyScheme = "level3",
    network: Network | None = None,
    radio: Radio | None = None,
    channel: AnyChannel = None,
    seed: int = 0,
    *,
    devices: int | None = None,
    buffers: Selection = (),
    frozen: Selection = (),
    on_air: Selection = (),
    replies: str = "auto",
    weights: str = "auto",
) -> AnyStrategy:
    """Return a strategy of either of Flower's APIs with its weighted average taken over the air.

    Args:
        strategy: Such as FedAvg, FedAdam, a client-side DP wrapper, or a subclass of your own.
        scheme: A preset's name, a `Scheme`, or its keys with a preset as their `base`.
        network: Where sites and devices stand; the paper's by default.
        radio: Powers and impairments; the paper's by default.
        channel: A `Channel`, its keys, or its model; the paper's Rayleigh fading by default.
        seed: Fixes positions, fading and noise.
        devices: The number of nodes; by default those that are connected in the first round.
        buffers: Names, positions or patterns of arrays that take the side channel.
        frozen: Arrays that are not trained, and so not sent.
        on_air: Arrays that go over the air, whatever they look like.
        replies: What a training reply holds: `model`, `change`, or `auto` to find out.
        weights: `examples` or `equal` states the weights, and every reply then holds the received average.
    """
    if devices is not None:
        within("devices", devices, 1, 1e5)
    check_can_be_wrapped(strategy)
    rules = Rules(replies, weights, buffers, frozen, on_air)
    job = OtAStrategy(loaded_scheme(scheme), network, radio, channel=channel, seed=seed)
    job.plan = UploadPlan(rules)
    return wrap(strategy, job, devices)
