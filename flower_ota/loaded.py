"""A scheme, radio and channel as a script gives them, with presets looked up and named code loaded."""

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

_ONLY_THE_UPLINK = "only the uplink is simulated here. Use a config with a task."

Settings = TypeVar("Settings")
AnyScheme = str | Scheme | Mapping[str, Any]
AnyChannel = Channel | Mapping[str, Any] | str | Function | None


def settings_of(kind: type[Settings], given: Settings | Mapping[str, Any] | None) -> Settings:
    """Return settings that are given as such, as their keys, or not at all."""
    return given if isinstance(given, kind) else build(kind, as_config(given), f"{kind.__name__.lower()}.")


def loaded_scheme(scheme: AnyScheme) -> Scheme:
    """Return a preset, a scheme or a scheme's keys as a scheme with its hooks loaded."""
    if isinstance(scheme, Mapping):
        scheme = scheme_of(scheme)
    if not isinstance(scheme, str | Scheme):
        raise InputError(
            f"scheme: {scheme!r:.60} is not a scheme. Give a preset's name, its keys, or preset(NAME, ...)."
        )
    loaded = with_functions(preset(scheme) if isinstance(scheme, str) else scheme)
    for key in TRAINING_KEYS:
        if getattr(loaded, key) != getattr(Scheme, key):
            raise InputError(f"{key}: {_ONLY_THE_UPLINK}")
    for key in loaded.unused_options:
        raise InputError(f"options.{key}: {UNUSED_OPTION}")
    return loaded


def loaded_radio(radio: Radio | Mapping[str, Any] | None) -> Radio:
    """Return a radio with its impairments loaded."""
    settings = settings_of(Radio, radio)
    for key in ("downlink_snr_db", "downlink_mbps"):
        if getattr(settings, key) is not None:
            raise InputError(f"radio.{key}: {_ONLY_THE_UPLINK}")
    return with_impairments(settings)


def loaded_network(network: Network | Mapping[str, Any] | None, channel: AnyChannel) -> Network:
    """Return a network. That of a textbook channel has one antenna, unless more are given."""
    if isinstance(network, Network) or not is_textbook(loaded_channel_settings(channel).model):
        return settings_of(Network, network)
    return settings_of(Network, ONE_ANTENNA | dict(network or {}))


def loaded_channel_settings(channel: AnyChannel) -> Channel:
    """Return the settings of a channel that is given as such, as their keys, or as its model."""
    return settings_of(
        Channel, channel if isinstance(channel, Channel | Mapping) else {"model": channel or "rayleigh"}
    )


def checked_uplink(scenario: Scenario, channel: Channel, model: ChannelModel) -> Uplink:
    """Return a script's uplink, after the same checks and with the same warnings as before a run.

    Args:
        scenario: The radio.
        channel: The settings of its channel.
        model: The channel model that was loaded for those settings.
    """
    check_radio_settings(scenario, channel)
    recording = model if isinstance(model, Recording) else None
    require_memory({RADIO_SIZES: radio_bytes(scenario, channel, recording)})
    for warning in (*channel_warnings(scenario, model), *idle_setting_warnings(scenario, channel)):
        logger.warning("%s", warning)
    return Uplink(scenario)
