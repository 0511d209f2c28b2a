"""Running a job's learners, channel model and hooks once, before any training."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from flower_ota.channel.scenario import Scenario
from flower_ota.config.schema import GAUSSIAN, Group
from flower_ota.experiment.radio_trial import try_channel, try_hooks
from flower_ota.experiment.resources import require_memory, uplink_bytes
from flower_ota.strategies.layout import Layout
from flower_ota.tasks.batching import USUAL_BATCH
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import LocalDevices
from flower_ota.training.groups import GroupServer
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import within_group

_MODELS = "groups: the devices and their model's size"
_DATA = "groups: the devices and samples_per_device"
# A device in training holds its model, its gradient and its momentum.
_COPIES_IN_A_BATCH = 3
_COPIES_ON_THE_SERVER = 6


@dataclass
class Findings:
    """A job's bytes by their cause, its apps' plans, warnings, and options that no hook takes.

    `layouts` holds the arrays that each group sends, where they are known. `snr_db` holds the lowest and the
    highest SNR of a device's best link.
    """

    memory: dict[str, float] = field(default_factory=lambda: {_MODELS: 0.0, _DATA: 0.0})
    plans: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unused_options: list[str] = field(default_factory=list)
    layouts: list[Layout | None] = field(default_factory=list)
    snr_db: list[float] = field(default_factory=list)

    def memory_under(self, scenario: Scenario) -> dict[str, float]:
        """Return the bytes by their cause when these learners send with a scenario's scheme and radio."""
        lengths = [layout.length if layout else 0 for layout in self.layouts]
        entries = sum(
            senders * length for senders, length in zip(scenario.participants, lengths, strict=True)
        )
        uploads = 4.0 * entries / scenario.scheme.parts
        # With error feedback, each device keeps a residual, and a checkpoint that is written holds the last.
        residuals = 8.0 * scenario.scheme.error_feedback * float(np.dot(scenario.sizes, lengths))
        sending = uploads + residuals + uplink_bytes(scenario, lengths)
        return self.memory | {_MODELS: self.memory[_MODELS] + sending}


def dry_run(setup: Setup, parts: Collection[str], training: bool) -> Findings:
    """Try a job's `learners`, `channel` or `hooks`, and copy the files that its code may still import."""
    findings = Findings()
    with threadpool_limits(setup.job.settings.threads):  # the job may reuse the statistics made here
        if "learners" in parts:
            _try_learners(setup, training, findings)
        if "channel" in parts:
            warnings, snr_db = try_channel(setup)
            findings.notes += warnings
            if len(snr_db) and not setup.job.channel.path:  # A file has a line of its own on the SNR.
                findings.snr_db += [snr_db.min(), snr_db.max()]
        if "hooks" in parts:
            findings.unused_options += setup.scheme.unused_options
            try_hooks(setup)
    for loaded in setup.code.loaded.values():
        loaded.space.read_ahead()
    return findings


def _try_learners(setup: Setup, training: bool, findings: Findings) -> None:
    devices, memory = LocalDevices(setup), findings.memory
    for place in setup.places:
        if place.group.task == GAUSSIAN:  # even its first model may not fit
            require_memory(memory | {_MODELS: memory[_MODELS] + _bytes_of(place.group, place.group.entries)})
        server = setup.group_server(place.index)
        try:
            if training and place.group.task is not None:
                require_memory(memory | {_MODELS: memory[_MODELS] + _model_bytes(server)})
                memory[_DATA] += setup.check_training([place.index])
            with within_group(server.name):
                server.check(partial(_ask, devices, place.first_device) if training else None)
        finally:
            server.close()
        memory[_MODELS] += _model_bytes(server)
        findings.layouts.append(server.layout)
        findings.plans += server.plans
        if training and (advice := _advice_on_batches(setup, place.index)):
            findings.notes.append(f"groups.{server.name}: {advice}")


def _advice_on_batches(setup: Setup, index: int) -> str:
    """Return a sentence if `batch_devices` would make a user's task faster, or is set in vain."""
    group = setup.places[index].group
    if setup.job.radio.downlink_snr_db is not None:
        if group.batch_devices in (None, 1):
            return ""
        return "batch_devices has no effect with a noisy downlink, where the devices train one by one."
    if "task" not in group.own_code or group.batch_devices is not None:
        return ""
    from flower_ota.tasks.torch_batches import would_gain

    if not would_gain(setup.learner(index)):
        return ""
    return (
        f"its {group.devices:,} devices train one by one, on few samples each. Set batch_devices: "
        f"{USUAL_BATCH} to train them faster, with the same results within rounding."
    )


def _model_bytes(server: GroupServer) -> float:
    return _bytes_of(server.place.group, server.layout.length) if server.layout else 0


def _bytes_of(group: Group, entries: int) -> float:
    """Return the bytes of a round's copies of a model in single precision, without the devices' uploads."""
    if group.task is None:
        of_devices = 2 * group.devices  # An app's calls and replies each hold a model.
    else:
        of_devices = _COPIES_IN_A_BATCH * min(group.batch_devices or 1, group.devices)
    return 4.0 * (of_devices + _COPIES_ON_THE_SERVER) * entries


def _ask(devices: LocalDevices, first: int, calls: dict[int, Call]) -> dict[int, Reply]:
    replies = devices.collect(1, {first + device: call for device, call in calls.items()}, {})
    return {device - first: reply for device, reply in replies.items()}
