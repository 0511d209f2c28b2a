"""The client mod that tells `OtAStrategy` which device a node is."""

from flwr.app import ConfigRecord, Context, Message

from flower_ota.channel.checks import InputError
from flower_ota.strategies.apps.contents import copy_of
from flower_ota.strategies.apps.flower_internals import ClientAppCallable

# The key with which the strategy asks in the round's config, and of the record with which the mod answers.
DEVICE = "ota-device"


def ota_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Add the node's `partition-id` and `num-partitions` to a training reply for `OtAStrategy`.

    It leaves the model as it is, so it may stand anywhere among an app's mods. Other messages pass.
    """
    if not any(DEVICE in record for record in message.content.config_records.values()):
        return call_next(message, context)
    if not {"partition-id", "num-partitions"} <= context.node_config.keys():
        raise InputError(
            "node config: ota_mod needs partition-id and num-partitions. Set them with --node-config."
        )
    message.content = copy_of(message.content)
    for record in message.content.config_records.values():
        record.pop(DEVICE, None)
    reply = call_next(message, context)
    if not reply.has_error():
        device = int(context.node_config["partition-id"])
        count = int(context.node_config["num-partitions"])
        reply.content[DEVICE] = ConfigRecord({"device": device, "count": count})
    return reply
