"""The client mod that turns an ordinary ClientApp's reply into an upload."""

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable

from flower_ota.channel.checks import InputError
from flower_ota.strategies import records
from flower_ota.strategies.layout import Arrays


def ota_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Normalise the model that a training function returns, for `OtAStrategy`. Other messages pass.

    The node's `partition-id` is its device, and `num-partitions` the number of devices.
    """
    if records.INSTRUCTIONS not in message.content:
        return call_next(message, context)
    if not {"partition-id", "num-partitions"} <= context.node_config.keys():
        raise InputError(
            "node config: ota_mod needs partition-id and num-partitions. Set them with --node-config."
        )
    content = message.content
    layout, encoding, server_round = records.instructions_from_record(
        content.config_records[records.INSTRUCTIONS]
    )
    message.content = RecordDict(
        {key: record for key, record in content.items() if key != records.INSTRUCTIONS}
    )
    received = records.from_record(next(iter(content.array_records.values())))
    reply = call_next(message, context)
    if reply.has_error():
        return reply
    trained, examples = read_reply(reply.content)
    device = int(context.node_config["partition-id"])
    upload = encoding.encode(device, trained, received, examples, layout, server_round)
    del reply.content[next(iter(reply.content.array_records))]
    reply.content[records.UPLOAD] = records.upload_to_record(upload)
    reply.content[records.PARTITIONS] = ConfigRecord({"count": int(context.node_config["num-partitions"])})
    return reply


def read_reply(content: RecordDict) -> tuple[Arrays, int]:
    """Return the model and `num-examples` from a reply in the convention of Flower's quickstart."""
    counts = [
        record["num-examples"] for record in content.metric_records.values() if "num-examples" in record
    ]
    if len(content.array_records) != 1 or not counts or isinstance(counts[0], list):
        raise InputError(
            "client_app: its training reply must hold one ArrayRecord, and a MetricRecord with num-examples."
        )
    return records.from_record(next(iter(content.array_records.values()))), int(counts[0])
