"""`over_the_air` and `OtAStrategy`, which put the simulated channel into a user's own Flower server.

The work is done in strategies/apps/. This module looks up presets, and imports any code that the settings
name.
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
    """Flower's FedAvg with its average taken over the air. The app's ClientApp must use `ota_mod`.

    Args:
        scheme: How the uploads are aggregated, as a `Scheme`. The default is the paper's Level 3.
        network: The positions and sizes of the access points and base stations. The default is the paper's.
        radio: The powers, the noise and the impairments. The default is the paper's radio.
        channel: The fading, as a `Channel`, a mapping of its keys, or only its `model`. The default is the
            paper's correlated Rayleigh fading.
        **options: FedAvg's own arguments, such as `fraction_train`. You may also give `seed`, `buffers`,
            `frozen`, `on_air` and `replies`, which mean the same as for `over_the_air`.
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
    """Wrap a Flower strategy so that its weighted average of the clients' replies is taken over the air.

    The strategy keeps its own client sampling, server optimiser and evaluation, and the clients need no
    change. Each Flower node is one device. A strategy that needs single replies, such as a median, is
    refused.

    `buffers`, `frozen` and `on_air` select arrays of the model by name, by position, or by a pattern such as
    `"backbone.*"`. Each takes one such selector or a list of them.

    Args:
        strategy: A strategy of Flower's Message API or of its legacy API, such as FedAvg, FedAdam, a wrapper
            for client-side differential privacy, or a subclass of your own.
        scheme: How the uploads are aggregated. Give the name of a preset, a `Scheme`, or a mapping of a
            scheme's keys, in which `base` names the preset to start from.
        network: The positions and sizes of the access points and base stations. The default is the paper's
            network, or a single antenna for the channels `awgn` and `iid`.
        radio: The powers, the noise and the impairments. The default is the paper's radio.
        channel: The fading, as a `Channel`, a mapping of its keys, or only its `model`, which is a name or
            your own function. The default is the paper's correlated Rayleigh fading.
        seed: The seed from which the positions, the fading and the noise are drawn.
        devices: The number of devices. The default is the number of nodes that are connected in the first
            round.
        buffers: The arrays that are averaged exactly, on the error-free side channel. Integer arrays and
            BatchNorm's statistics go there by default.
        frozen: The arrays that are not trained, and so are not sent.
        on_air: The arrays that go over the air, even if they look like buffers.
        replies: What a training reply holds: the trained `model`, its `change` from the model that was sent,
            or `auto` to find that out from the replies.
        weights: How the replies are weighted. With `auto`, the weights are found by following the strategy's
            own arithmetic. With `examples` (each reply's number of examples) or `equal`, the average is taken
            first, and the strategy then finds the received average in every reply.

    Returns:
        The strategy to use from now on. It is of a subclass, and shares the given strategy's attributes.
    """
    if devices is not None:
        within("devices", devices, 1, 1e5)
    check_can_be_wrapped(strategy)
    rules = Rules(replies, weights, buffers, frozen, on_air)
    job = OtAStrategy(loaded_scheme(scheme), network, radio, channel=channel, seed=seed)
    job.plan = UploadPlan(rules)
    return wrap(strategy, job, devices)
