"""Everything that can be found wrong before training: memory, data, tasks, channels and designs."""

import logging
from collections.abc import Sequence
from functools import partial

from threadpoolctl import threadpool_limits

from flower_ota.channel.checks import InputError
from flower_ota.channel.models.settings import Channel
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import Job
from flower_ota.experiment.dry_run import check_options, try_channel, try_hooks
from flower_ota.experiment.resources import radio_bytes, require_memory
from flower_ota.experiment.stored_jobs import check_code
from flower_ota.results.folder import ResultsFolder
from flower_ota.tasks.calls import Call, Reply
from flower_ota.training.devices import LocalDevices
from flower_ota.training.groups import GroupServer
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace, learners_key, within_group

logger = logging.getLogger("flower_ota")

_RADIO = "network.aps, its antennas and the groups' devices"
_MODELS = "groups: the devices and their model's size"
_DATA = "groups: the devices and samples_per_device"


def check_run(
    folder: ResultsFolder, resume: bool, workspace: Workspace, engine: str, training: bool = True
) -> float:
    """Make every check before a run, fix its code, and return the bytes that a job needs."""
    folder.check_writable(resume)
    effects, warnings = Effects(folder.experiment, folder.jobs, engine), []
    try:
        effects.check_sweep()
    except InputError as error:
        if folder.is_empty:
            raise
        warnings.append(str(error))  # a stored folder must still go on
    job_bytes = preflight(folder.jobs, workspace, training)
    check_code(folder, workspace)
    workspace.seal()
    for warning in (*warnings, *effects.warnings()):
        logger.warning("%s", warning)
    return job_bytes


def preflight(jobs: Sequence[Job], workspace: Workspace, training: bool = True) -> float:
    """Raise `InputError` for a job that cannot run, and return the bytes that the largest needs.

    A server whose devices run elsewhere passes `training=False`, and reads no training data.
    """
    first_trial = [job for job in jobs if job.trial == 0]
    for job in first_trial:
        require_memory({_RADIO: radio_bytes(job, workspace.channel_file(job))})
    checked: dict[str, dict[str, float]] = {}
    largest, tried, notes = 0.0, set[str](), dict[str, None]()
    with_options = []
    for job in first_trial:
        key, setup = learners_key(job), Setup(job, workspace)
        with threadpool_limits(job.settings.threads):  # the job may reuse the statistics made here
            if key not in checked:
                checked[key] = _check_learners(setup, training)
            largest = max(
                largest,
                require_memory({_RADIO: radio_bytes(job, workspace.channel_file(job)), **checked[key]}),
            )
            if job.channel != Channel() and (channel := _channel_key(job)) not in tried:
                tried.add(channel)
                notes |= dict.fromkeys(try_channel(setup))
            hooks = repr((job.scheme, job.radio.impairments))
            if (job.scheme.own_code or job.radio.own_code or job.scheme.parts > 1) and hooks not in tried:
                tried.add(hooks)
                try_hooks(setup)
            if job.scheme.options:
                with_options.append((job.scheme_name, setup.scheme))
    notes |= dict.fromkeys(check_options(with_options))
    for note in notes:
        logger.warning("%s", note)
    return largest


def _channel_key(job: Job) -> str:
    return repr((job.channel, job.settings.network, job.settings.group_sizes, job.scheme.level.is_cellular))


def _check_learners(setup: Setup, training: bool) -> dict[str, float]:
    devices, parts = LocalDevices(setup), {_MODELS: 0.0, _DATA: 0.0}
    for place in setup.places:
        lead = setup.group_server(place.index)
        try:
            if training and place.group.task is not None:
                require_memory(parts | {_MODELS: parts[_MODELS] + _model_bytes(lead)})
                parts[_DATA] += setup.check_training([place.index])
            with within_group(lead.name):
                lead.check(partial(_reach, devices, place.first_device) if training else None)
        finally:
            lead.close()
        parts[_MODELS] += _model_bytes(lead)
    return parts


def _model_bytes(lead: GroupServer) -> float:
    copies = lead.place.group.devices * (1 if lead.place.group.task else 3) + 8
    return 4.0 * copies * lead.layout.length if lead.layout else 0


def _reach(devices: LocalDevices, first: int, calls: dict[int, Call]) -> dict[int, Reply]:
    replies = devices.collect(1, {first + device: call for device, call in calls.items()}, {})
    return {device - first: reply for device, reply in replies.items()}
