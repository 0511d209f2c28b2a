"""The ClientApp: a node trains the devices that it hosts, and replies once with all their uploads.

In a deployment every message starts a new process, so this module imports as little as it can.
"""

import functools
from dataclasses import replace

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from threadpoolctl import threadpool_limits

from flower_ota.apps.bundle import enter_bundle
from flower_ota.apps.hosting import hosted_devices
from flower_ota.apps.orders import Answer, Order, calls_of, memory_of, put_memory, put_replies
from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.experiment.relay import kept_warnings
from flower_ota.plugins.sources import Sources
from flower_ota.training.devices import LocalDevices, group_of_each_device
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace

enter_bundle()
app = ClientApp()


# A simulated node's process lasts from one message to the next, and has nowhere else to keep data.
@functools.lru_cache(maxsize=1)
def _workspace(sources: bytes) -> Workspace:
    return Workspace(Sources.from_bytes(sources))


def _job(order: Order, context: Context) -> Job:
    """Return the order's job, on the node's own data folder if it names one."""
    job, own = Job.from_json(order.job), context.node_config.get("data-dir")
    return job if own is None else replace(job, settings=replace(job.settings, data_dir=str(own)))


@app.query()
def introduce(message: Message, context: Context) -> Message:
    """Reply with the node's devices, once their data is found to be in order."""
    order, keys, bad_input = Order.of(message.content), ("devices", "partition-id", "num-partitions"), ""
    hosting: dict[str, object] = {key: value for key, value in context.node_config.items() if key in keys}
    with kept_warnings() as warnings:
        try:
            job = _job(order, context)
            group = group_of_each_device(job)
            own = {group[k] for k in hosted_devices(hosting, len(group)) if k < len(group)}
            Setup(job, _workspace(order.sources)).check_training(own)
        except InputError as error:
            bad_input = str(error)
    return Message(Answer(hosting, bad_input, warnings).to_content(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Run the device function for each device that the server asks for."""
    order, calls = Order.of(message.content), calls_of(message.content)
    job, memory = _job(order, context), memory_of(message.content, calls)
    with kept_warnings() as warnings, threadpool_limits(job.settings.threads):
        devices = LocalDevices(Setup.current(job, _workspace(order.sources)))
        replies = devices.collect(order.server_round, calls, memory)
    content = Answer(warnings=warnings, code=devices.imported()).to_content()
    put_memory(content, memory, calls)
    put_replies(content, replies)
    return Message(content, reply_to=message)
