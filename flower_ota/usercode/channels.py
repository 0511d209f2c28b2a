"""Turning a config's `channel` section into the channel model that it describes."""

from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.models.own import OwnModel
from flower_ota.channel.models.settings import MODELS, Channel
from flower_ota.files.channels import ChannelFile
from flower_ota.usercode.loading import UserCode, function_of


def channel_model(channel: Channel, code: UserCode | None = None) -> ChannelModel:
    """Return the built-in model, the file's recording, or the user's function that `channel` names.

    Inside a job, pass the job's `code`, through which the user's function is then imported.
    """
    if channel.own_code:
        return OwnModel(function_of("channel", channel.model, code), channel.options)
    return ChannelFile.read(channel).recording if channel.path else MODELS[str(channel.model)]
