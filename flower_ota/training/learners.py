"""Choosing and building each group's learner. PyTorch is imported only for groups that need it."""

import contextlib
import itertools
import sys
from collections.abc import Collection, Iterator

from flower_ota.channel.checks import InputError
from flower_ota.channel.plugins import is_reference
from flower_ota.config.jobs import Job
from flower_ota.config.schema import Group
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.task import Learner

# The last trial's learners, which its schemes and sweep points share.
_last: dict[str, list[Learner]] = {}


@contextlib.contextmanager
def within_group(name: str) -> Iterator[None]:
    """Put the group's name before errors about its keys."""
    try:
        yield
    except InputError as error:
        is_key = str(error).partition(":")[0] in Group.__dataclass_fields__
        raise InputError(f"groups.{name}{'.' if is_key else ': '}{error}") from error


def learners_key(job: Job) -> str:
    """Return a text that is equal for jobs with the same learners."""
    settings = job.settings
    return repr((settings.groups, job.streams, data_folder(settings.data_dir), settings.device))


def build_learners(job: Job) -> list[Learner]:
    """Return one learner a group."""
    key = learners_key(job)
    if key not in _last:
        _last.clear()
        firsts = itertools.accumulate(job.settings.group_sizes, initial=0)
        learners = []
        for index, ((name, group), first) in enumerate(
            zip(job.settings.groups.items(), firsts, strict=False)
        ):
            with within_group(name):
                learners.append(_build(job, group, index, first))
        _last[key] = learners
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(job.settings.threads)
    return _last[key]


def check_training(job: Job, groups: Collection[int] | None = None) -> int:
    """Check the training data of these groups, or of all, and return its bytes."""
    total = 0
    for index, (name, learner) in enumerate(zip(job.settings.groups, build_learners(job), strict=True)):
        if groups is None or index in groups:
            with within_group(name):
                total += learner.check_training()
    return total


def _build(job: Job, group: Group, index: int, first_device: int) -> Learner:
    if group.task is None:
        from flower_ota.plugins.app_learner import AppLearner

        return AppLearner(group, index, first_device, job.streams)
    hardware, folder = _hardware(job.settings.device), data_folder(job.settings.data_dir)
    builtin = (
        None if is_reference(group.task) else MlpLearner(group, index, first_device, job.streams, folder)
    )
    if builtin and hardware == "cpu":
        return builtin
    from flower_ota.plugins.torch_learner import TorchLearner, builtin_task, load_task

    task = builtin_task(group.task, folder) if builtin else load_task(group.task)
    learner = TorchLearner(task, group, index, first_device, job.streams, hardware)
    if builtin:
        learner.initial = builtin.initial
    return learner


def _hardware(device: str) -> str:
    if device == "cpu":
        return device
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "device: PyTorch finds no GPU here. Use cpu, or auto to take one where there is one."
        )
    return "cuda" if torch.cuda.is_available() else "cpu"
