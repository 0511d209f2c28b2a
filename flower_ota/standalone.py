"""What users' own servers get. Unlike `strategies`, it knows the presets and loads named functions."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

from flower_ota.channel.checks import Function, within
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.recorded import Recording, remarks
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scheme import Scheme
from flower_ota.config.convert import build
from flower_ota.config.overrides import as_config
from flower_ota.config.schemes import preset
from flower_ota.plugins.channels import channel_model
from flower_ota.plugins.plugin import with_functions
from flower_ota.strategies.strategy import OtAStrategy as PlainStrategy
from flower_ota.strategies.wrapper import AnyStrategy, wrap

logger = logging.getLogger("flower_ota")

AnyChannel = Channel | Mapping[str, Any] | str | Function | None


class OtAStrategy(PlainStrategy):
    __doc__ = PlainStrategy.__doc__

    def __init__(
        self, scheme: Scheme | None = None, *arguments: Any, channel: AnyChannel = None, **options: Any
    ) -> None:
        if not isinstance(channel, Channel):
            keys = channel if isinstance(channel, Mapping) else {"model": channel or "rayleigh"}
            channel = build(Channel, as_config(keys), "channel.")
        model, loaded = (
            channel_model(channel),
            with_functions(scheme) if isinstance(scheme, Scheme) else scheme,
        )
        super().__init__(loaded, *arguments, channel=model, **options)
        for remark in remarks(model.gain, self.radio) if isinstance(model, Recording) else ():
            logger.warning("%s", remark)


def over_the_air(
    strategy: AnyStrategy,
    scheme: str | Scheme = "level3",
    network: Network | None = None,
    radio: Radio | None = None,
    channel: AnyChannel = None,
    seed: int = 0,
    *,
    devices: int | None = None,
    buffers: Collection[str] = (),
) -> AnyStrategy:
    """Return a strategy of either of Flower's APIs with its weighted average taken over the air.

    Args:
        strategy: Such as FedAvg, FedAdam, a client-side DP wrapper, or a subclass of your own.
        scheme: A preset's name, or a `Scheme`.
        network: Where sites and devices stand; the paper's by default.
        radio: Powers and impairments; the paper's by default.
        channel: A `Channel`, its keys, or its model; the paper's Rayleigh fading by default.
        seed: Fixes positions, fading and noise.
        devices: The number of nodes; by default those that are connected in the first round.
        buffers: Arrays that take the side channel, beside integers and BatchNorm statistics.
    """
    if devices is not None:
        within("devices", devices, 1, 1e5)
    chosen = preset(scheme) if isinstance(scheme, str) else scheme
    return wrap(
        strategy, OtAStrategy(chosen, network, radio, channel=channel, seed=seed, buffers=buffers), devices
    )
