"""The checks on a trial's channels that runs, `AirComp` and `over_the_air` share."""

from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.recorded import Recording, remarks
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.validation import check_channels, snr_warnings
from flower_ota.usercode.calling import blamed


def channel_warnings(scenario: Scenario, model: ChannelModel) -> list[str]:
    """Draw a trial's channels, refuse a scheme that cannot use them, and return what its user should know.

    `model` is the channel model as it was loaded.
    """
    if not scenario.scheme.has_radio:
        return []
    with blamed("channel.model: its own code"):
        check_channels(scenario)
    if isinstance(model, Recording):
        warnings = [*model.doubts, *remarks(model.gain, scenario.radio)]
    else:
        warnings = list(remarks(scenario.fading.overview["gain"], scenario.radio))
    return [*warnings, *snr_warnings(scenario)]
