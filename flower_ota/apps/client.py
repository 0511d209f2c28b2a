"""The ClientApp, which trains all the devices that a node hosts and returns their uploads in one reply.

In a deployment every message starts a new process, so this module imports as little as it can.
"""

from dataclasses import replace

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from flower_ota.apps import node_jobs
from flower_ota.apps.bundle import enter_bundle
from flower_ota.apps.joining import is_joined, joined, parts_of
from flower_ota.apps.messages import Answer, Request, calls_of, memory_of, put_memory, put_replies
from flower_ota.apps.node_config import hosted_devices
from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.training.devices import group_of_each_device

enter_bundle()
app = ClientApp()


def _job(request: Request, context: Context) -> Job:
    """Return the request's job, with the node's own data folder if its node config has `data-dir`."""
    job, own = Job.from_json(request.job), context.node_config.get("data-dir")
    return job if own is None else replace(job, settings=replace(job.settings, data_dir=str(own)))


@app.query()
def introduce(message: Message, context: Context) -> Message:
    """Tell the server which devices this node hosts, and whether their tasks and data can be loaded here."""
    request, keys, bad_input = Request.of(message.content), ("devices", "partition-id", "num-partitions"), ""
    hosting: dict[str, object] = {key: value for key, value in context.node_config.items() if key in keys}
    warnings: list[str] = []
    try:
        job = _job(request, context)
        group = group_of_each_device(job)
        own = {group[k] for k in hosted_devices(hosting, len(group)) if k < len(group)}
        warnings = node_jobs.check(job, request.sources, own)
    except InputError as error:
        bad_input = str(error)
    return Message(Answer(hosting, bad_input, warnings).to_content(), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Run the server's calls on this node's devices. The message may hold the requests of several jobs."""
    if not is_joined(message.content):
        return Message(_answer(message.content, context), reply_to=message)
    answers = {runner: _answer(part, context, runner) for runner, part in parts_of(message.content).items()}
    return Message(joined(answers), reply_to=message)


def _answer(asked: RecordDict, context: Context, runner: str = "") -> RecordDict:
    request, calls = Request.of(asked), calls_of(asked)
    job, memory = _job(request, context), memory_of(asked, calls)
    replies, memory, answer = node_jobs.answer(job, request, calls, memory, runner)
    content = answer.to_content()
    put_memory(content, memory, calls)
    put_replies(content, replies)
    return content
