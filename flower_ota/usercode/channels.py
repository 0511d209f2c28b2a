"""From a config's `channel` to its model."""

from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.own import OwnModel
from flower_ota.channel.models.settings import MODELS, Channel
from flower_ota.files.channels import ChannelFile
from flower_ota.usercode.loading import Plugin, function_of


def channel_model(channel: Channel, plugin: Plugin | None = None) -> ChannelModel:
    """Return the model. `plugin` holds the user's function, where an experiment has loaded it."""
    if channel.own_code:
        return OwnModel(function_of("channel", channel.model, plugin), channel.options)
    return ChannelFile.read(channel).recording if channel.path else MODELS[str(channel.model)]
