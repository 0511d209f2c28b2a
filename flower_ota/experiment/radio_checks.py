"""The checks on a trial's channels, which are shared by experiments, `AirComp` and `over_the_air`."""

from flower_ota.channel.grid.rules import grid_warnings
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.recorded import Recording, remarks
from flower_ota.channel.models.settings import MODELS, draws_exact_shadowing
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.validation import check_channels, snr_warnings
from flower_ota.usercode.calling import blamed

# From this many devices on, drawing their exact shadowing takes seconds.
_MANY_SHADOWED_DEVICES = 2000


def channel_warnings(scenario: Scenario, model: ChannelModel) -> list[str]:
    """Draw a trial's channels, refuse a scheme that cannot use them, and return warnings for the user.

    Args:
        scenario: The trial's network, radio and scheme.
        model: The channel model as it was loaded, before the channel's other settings were applied to it.
    """
    if not scenario.scheme.has_radio:
        return []
    with blamed("channel.model: its own code"):
        check_channels(scenario)
    if isinstance(model, Recording):
        warnings = [*model.doubts, *remarks(model.gain, scenario.radio)]
    else:
        warnings = list(remarks(scenario.fading.overview["gain"], scenario.radio))
    return [*warnings, *snr_warnings(scenario), *grid_warnings(scenario), *shadowing_advice(scenario, model)]


def shadowing_advice(scenario: Scenario, model: ChannelModel) -> list[str]:
    """Recommend `shadowing_method: field` if exact shadowing would be slow.

    The text has no number of devices in it, so that it is the same throughout a sweep and is shown only once.
    """
    network = scenario.network
    is_slow = sum(scenario.sizes) >= _MANY_SHADOWED_DEVICES and network.has_room_for_field
    if not is_slow or not any(
        model is MODELS[name] and draws_exact_shadowing(name, network) for name in MODELS
    ):
        return []
    return [
        "network.propagation.shadowing_method: with thousands of devices, exact shadowing is slow to set up, "
        "and twice the devices take eight times as long. Set it to field, which has the same statistics."
    ]
