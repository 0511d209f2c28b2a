"""What one process keeps during a run, so that the run's jobs can share it.

A job is one trial of one scheme at one sweep point. PyTorch is imported only where it is needed.
"""

import contextlib
import logging
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from flower_ota.channel.checks import InputError
from flower_ota.channel.scenario import ChannelCache
from flower_ota.config.apps import PROJECT, AppProject, refuse_script
from flower_ota.config.jobs import Job
from flower_ota.config.schema import Group
from flower_ota.files.channels import ChannelFile
from flower_ota.tasks.images import data_folder
from flower_ota.usercode.references import Reference
from flower_ota.usercode.sources import Sources

logger = logging.getLogger("flower_ota")


@contextlib.contextmanager
def within_group(name: str) -> Iterator[None]:
    """Prefix `groups.NAME` to any `InputError` from the `with` block, so that it names the full key."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"groups.{name}"):
            raise
        is_key = str(error).partition(":")[0] in Group.__dataclass_fields__
        raise InputError(f"groups.{name}{'.' if is_key else ': '}{error}") from error


def learners_key(job: Job) -> str:
    """Return a text that is equal for jobs with the same groups, seed, trial, data folder and hardware.

    Such jobs train on the same data from the same initial models, whatever their schemes and radios are.
    """
    settings = job.settings
    return repr((settings.groups, job.streams, data_folder(settings.data_dir), settings.device))


class Workspace:
    """The users' files, and the data and channel statistics that the jobs of a trial share.

    Attributes:
        trains: Whether jobs train in this process. One that only checks them needs no GPU.
        sources: The users' files, as they were when the run first read them.
        channels: The channels and statistics that were computed last, for the next job to reuse.
    """

    def __init__(self, sources: Sources | None = None, trains: bool = True) -> None:
        self.trains = trains
        self.sources = sources or Sources()
        self.channels = ChannelCache()
        self._channel_file: ChannelFile | None = None
        self._trial_key = ""
        self._trial_data: dict[object, Any] = {}

    def references(self, job: Job) -> list[Reference]:
        """Return all of the users' code that a job names, in its groups, scheme, channel and radio."""
        references: list[Reference] = []
        for name, group in job.settings.groups.items():
            references += self.group_references(name, group).values()
        channel_code = {"channel": job.channel.model} if job.channel.own_code else {}
        for prefix, hooks in (("", job.scheme.own_code | channel_code), ("radio.", job.radio.own_code)):
            for key, code in hooks.items():
                if isinstance(code, str):
                    references.append(Reference(key, code, prefix))
        return references

    def needs_own_process(self, job: Job) -> bool:
        """Tell whether a job runs users' code, and that code can be copied to another process."""
        return bool(self.references(job)) and all(code.is_copied for code in self.sources.functions.values())

    def group_references(self, name: str, group: Group) -> dict[str, Reference]:
        """Return the users' code that a group names, by key. For a Flower app, that is its two components."""
        prefix = f"groups.{name}."
        if group.app is None:
            return {key: Reference(key, str(code), prefix) for key, code in group.own_code.items()}
        file = Path(group.app, PROJECT)
        references = {}
        with within_group(name):
            if not self.sources.has(file) or not AppProject.read(file, self.sources.read).components:
                refuse_script(file.parent)  # It raises only if the folder holds a Flower script.
            components = AppProject.read(file, self.sources.read).components
            for side in ("clientapp", "serverapp"):
                if not components.get(side) or components[side].startswith("flower_ota."):
                    raise InputError(
                        f"app: {file} names no {side} of its own under [tool.flwr.app.components]."
                    )
                references[side] = Reference(side, components[side], prefix, file.parent)
        return references

    def channel_file(self, job: Job) -> ChannelFile | None:
        """Return the job's channel file, if it has one. A file that has changed during the run is refused."""
        if (path := job.channel.path) is None:
            return None
        if self._channel_file is None or self._channel_file.channel != job.channel:
            file = ChannelFile.read(job.channel)
            if self.sources.digests.setdefault(path, file.sha256) != file.sha256:
                raise InputError(f"channel.path: {path} was changed during the run. Start the run again.")
            self._channel_file = file
        return self._channel_file

    def trial_data(self, job: Job) -> dict[object, Any]:
        """Return a cache for loaded data, which lasts while consecutive jobs have the same `learners_key`."""
        if self._trial_key != (key := learners_key(job)):
            self._trial_key = key
            self._trial_data = {}
        return self._trial_data

    def hardware(self, device: str) -> str:
        """Return where to train, `cpu` or `cuda`, for the config's `device`, which may also be `auto`."""
        if device == "cpu" or not self.trains:
            return "cpu"
        if device == "auto":
            return self._best_hardware
        if not _has_gpu():
            raise InputError(
                "device: PyTorch finds no GPU here. Use cpu, or auto to take one where there is one."
            )
        return device

    @cached_property
    def _best_hardware(self) -> str:
        if _has_gpu():
            return "cuda"
        logger.warning("device: auto finds no GPU in this process, and trains on the CPU.")
        return "cpu"


def _has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()
