"""The ClientApp: a node trains the devices that it hosts, and replies once with all their uploads.

In a deployment every message starts a new process, so this module imports as little as it can.
"""

import json
from dataclasses import replace

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from threadpoolctl import threadpool_limits

from flower_ota.apps.bundle import enter_bundle
from flower_ota.apps.hosting import hosted_devices
from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.strategies.records import from_record, upload_to_record
from flower_ota.training.devices import LocalDevices, group_of_each_device
from flower_ota.training.learners import check_training

enter_bundle()
app = ClientApp()


def _job(message: Message, context: Context) -> Job:
    """Return the message's job, on the node's own data folder if it names one."""
    job = Job.from_json(str(message.content.config_records["order"]["job"]))
    own = context.node_config.get("data-dir")
    return job if own is None else replace(job, settings=replace(job.settings, data_dir=str(own)))


@app.query()
def introduce(message: Message, context: Context) -> Message:
    """Reply with the node's devices, once their data is found to be in order."""
    keys = ("devices", "partition-id", "num-partitions")
    answer = ConfigRecord(
        {"hosting": json.dumps({key: value for key, value in context.node_config.items() if key in keys})}
    )
    try:
        job = _job(message, context)
        group = group_of_each_device(job)
        check_training(
            job, {group[k] for k in hosted_devices(context.node_config, len(group)) if k < len(group)}
        )
    except InputError as error:
        answer["bad-input"] = str(error)
    return Message(RecordDict({"answer": answer}), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Run the device function for each device that the server asks for."""
    job, order = _job(message, context), message.content.config_records["order"]
    models = {int(group): from_record(record) for group, record in message.content.array_records.items()}
    with threadpool_limits(job.settings.threads):
        uploads = LocalDevices(job).collect(
            int(str(order["round"])), models, json.loads(str(order["devices"]))
        )
    return Message(
        RecordDict({str(each.device): upload_to_record(each) for each in uploads}), reply_to=message
    )
