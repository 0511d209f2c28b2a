"""Preparing the radio's settings for `AirComp`, `over_the_air` and `OtAStrategy`, which have no config.

A script may give a setting as an object, a mapping of keys or a name. The functions here turn each of these
into a checked object that is loaded, which means that presets are looked up and named code is imported.
"""

import logging
from collections.abc import Mapping
from typing import Any, TypeVar

from flower_ota.channel.checks import Function, InputError
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.network import Network
from flower_ota.channel.models.recorded import Recording
from flower_ota.channel.models.settings import Channel
from flower_ota.channel.radio import Radio
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import TRAINING_KEYS, UNUSED_OPTION, Scheme
from flower_ota.channel.uplink import Uplink
from flower_ota.config.convert import build
from flower_ota.config.effects import idle_setting_warnings
from flower_ota.config.jobs import check_radio_settings
from flower_ota.config.python_values import as_config
from flower_ota.config.schemes import preset, scheme_of
from flower_ota.config.textbook import ONE_ANTENNA, is_textbook
from flower_ota.experiment.radio_checks import channel_warnings
from flower_ota.experiment.resources import RADIO_SIZES, radio_bytes, require_memory
from flower_ota.usercode.loading import with_functions, with_impairments

logger = logging.getLogger("flower_ota")

_ONLY_THE_UPLINK = (
    "only the uplink is simulated here, so this key cannot be used. Leave it out, or run a config with a "
    "task."
)

Settings = TypeVar("Settings")
AnyScheme = str | Scheme | Mapping[str, Any]
AnyChannel = Channel | Mapping[str, Any] | str | Function | None


def settings_of(kind: type[Settings], given: Settings | Mapping[str, Any] | None) -> Settings:
    """Return an instance of `kind` from such an instance, from a mapping of its keys, or from None."""
    return given if isinstance(given, kind) else build(kind, as_config(given), f"{kind.__name__.lower()}.")


def loaded_scheme(scheme: AnyScheme) -> Scheme:
    """Return the `Scheme` for a preset's name, a scheme or a mapping of keys, with its code imported."""
    if isinstance(scheme, Mapping):
        scheme = scheme_of(scheme)
    if not isinstance(scheme, str | Scheme):
        raise InputError(
            f"scheme: {scheme!r:.60} is not a scheme. Give a preset's name, a mapping of a scheme's keys, or "
            "preset(NAME, ...)."
        )
    loaded = with_functions(preset(scheme) if isinstance(scheme, str) else scheme)
    for key in TRAINING_KEYS:
        if getattr(loaded, key) != getattr(Scheme, key):
            raise InputError(f"{key}: {_ONLY_THE_UPLINK}")
    for key in loaded.unused_options:
        raise InputError(f"options.{key}: {UNUSED_OPTION}")
    return loaded


def loaded_radio(radio: Radio | Mapping[str, Any] | None) -> Radio:
    """Return the `Radio` with the user's own impairments imported. Settings of the downlink are refused."""
    settings = settings_of(Radio, radio)
    for key in ("downlink_snr_db", "downlink_mbps"):
        if getattr(settings, key) is not None:
            raise InputError(f"radio.{key}: {_ONLY_THE_UPLINK}")
    return with_impairments(settings)


def loaded_network(network: Network | Mapping[str, Any] | None, channel: AnyChannel) -> Network:
    """Return the `Network`. Under the channels `awgn` and `iid`, it defaults to one AP with one antenna."""
    if isinstance(network, Network) or not is_textbook(loaded_channel_settings(channel).model):
        return settings_of(Network, network)
    return settings_of(Network, ONE_ANTENNA | dict(network or {}))


def loaded_channel_settings(channel: AnyChannel) -> Channel:
    """Return the `Channel` for a channel, a mapping of its keys, or only the value of its `model`."""
    return settings_of(
        Channel, channel if isinstance(channel, Channel | Mapping) else {"model": channel or "rayleigh"}
    )


def checked_uplink(scenario: Scenario, channel: Channel, model: ChannelModel) -> Uplink:
    """Return a script's uplink, after the same checks and with the same warnings as before a run.

    Args:
        scenario: The network, the radio, the scheme and the groups.
        channel: The settings of the channel.
        model: The channel model that was loaded for those settings.
    """
    check_radio_settings(scenario, channel)
    recording = model if isinstance(model, Recording) else None
    require_memory({RADIO_SIZES: radio_bytes(scenario, channel, recording)})
    for warning in (*channel_warnings(scenario, model), *idle_setting_warnings(scenario, channel)):
        logger.warning("%s", warning)
    return Uplink(scenario)
