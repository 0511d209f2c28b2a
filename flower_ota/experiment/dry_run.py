"""The dry run, which exercises the parts of a job once so that their errors show before any training.

A job has three such parts: its `learners` (the groups' tasks or Flower apps), its `channel` model, and its
`hooks` (the user's own scheduler, encoding and so on). The dry run also measures the memory that they need.
"""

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

# These name the settings that an error blames when the models or the data take most of the memory.
_MODELS = "groups: the devices and their model's size"
_DATA = "groups: the devices and samples_per_device"
# A device in training holds its model, its gradient and its momentum.
_COPIES_IN_A_BATCH = 3
_COPIES_ON_THE_SERVER = 6


@dataclass
class Findings:
    """What the dry run has found out about a job.

    Attributes:
        memory: The bytes that the job needs, by the settings that cause the need.
        plans: For each Flower app, a description of what its devices send.
        notes: Warnings for the user.
        unused_options: The scheme's `options` for which none of its hooks has an argument.
        layouts: The arrays that each group sends, or None where they are not known yet.
        snr_db: The lowest and the highest SNR that any device has on its best link.
    """

    memory: dict[str, float] = field(default_factory=lambda: {_MODELS: 0.0, _DATA: 0.0})
    plans: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unused_options: list[str] = field(default_factory=list)
    layouts: list[Layout | None] = field(default_factory=list)
    snr_db: list[float] = field(default_factory=list)

    def memory_under(self, scenario: Scenario) -> dict[str, float]:
        """Return `memory` plus the bytes that sending the models takes with a scenario's scheme and radio."""
        lengths = [layout.length if layout else 0 for layout in self.layouts]
        entries = sum(
            senders * length for senders, length in zip(scenario.participants, lengths, strict=True)
        )
        uploads = 4.0 * entries / scenario.scheme.parts
        # With error feedback each device keeps a residual, and a checkpoint that is being written still holds
        # the previous one.
        residuals = 8.0 * scenario.scheme.error_feedback * float(np.dot(scenario.sizes, lengths))
        sending = uploads + residuals + uplink_bytes(scenario, lengths)
        return self.memory | {_MODELS: self.memory[_MODELS] + sending}


def dry_run(setup: Setup, parts: Collection[str], training: bool) -> Findings:
    """Run some parts of a job once, and return what was found.

    It also stores copies of the files that the user's code may import later, so that an edit during the run
    cannot change the job.

    Args:
        setup: The job's setup.
        parts: Any of `learners`, `channel` and `hooks`.
        training: Whether the devices train on this machine. If not, only the server's side is checked.
    """
    findings = Findings()
    # Use the job's number of threads, since the job may reuse the channel statistics that are computed here.
    with threadpool_limits(setup.job.settings.threads):
        if "learners" in parts:
            _try_learners(setup, training, findings)
        if "channel" in parts:
            warnings, snr_db = try_channel(setup)
            findings.notes += warnings
            # The preflight reports the SNR of a channel file separately.
            if len(snr_db) and not setup.job.channel.path:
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
        if place.group.task == GAUSSIAN:  # Check the memory first, since even the initial model may not fit.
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
    """Return advice if `batch_devices` would speed up a user's task or has no effect, or else no text."""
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
    """Return the bytes of the float32 copies of a model that a round needs, not counting the uploads."""
    if group.task is None:
        of_devices = 2 * group.devices  # An app's calls and replies each hold a model.
    else:
        of_devices = _COPIES_IN_A_BATCH * min(group.batch_devices or 1, group.devices)
    return 4.0 * (of_devices + _COPIES_ON_THE_SERVER) * entries


def _ask(devices: LocalDevices, first: int, calls: dict[int, Call]) -> dict[int, Reply]:
    """Call the devices of a group whose first device is `first`. The keys count from 0 within the group."""
    replies = devices.collect(1, {first + device: call for device, call in calls.items()}, {})
    return {device - first: reply for device, reply in replies.items()}
