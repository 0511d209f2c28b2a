"""What one process keeps for one run, and from which it sets each job up.

PyTorch is imported only for groups that need it.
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
    """Put the group's name before errors about its keys."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"groups.{name}"):
            raise
        is_key = str(error).partition(":")[0] in Group.__dataclass_fields__
        raise InputError(f"groups.{name}{'.' if is_key else ': '}{error}") from error


def learners_key(job: Job) -> str:
    """Return a text that is equal for jobs with the same learners."""
    settings = job.settings
    return repr((settings.groups, job.streams, data_folder(settings.data_dir), settings.device))


class Workspace:
    """The users' files, and the built-in data and channel statistics that a trial's jobs share.

    One that only checks jobs, which then run elsewhere, has `trains=False` and needs no GPU.
    """

    def __init__(self, sources: Sources | None = None, trains: bool = True) -> None:
        self.trains = trains
        self.sources, self.channels = sources or Sources(), ChannelCache()
        self._file: ChannelFile | None = None
        self._data: tuple[str, dict[object, Any]] = ("", {})

    def references(self, job: Job) -> list[Reference]:
        """Return all of the users' code that a job names."""
        groups = job.settings.groups
        found = [each for name in groups for each in self.group_references(name, groups[name]).values()]
        hooks = {"": job.scheme.own_code, "radio.": job.radio.own_code}
        if job.channel.own_code:
            hooks[""] = hooks[""] | {"channel": job.channel.model}
        return found + [
            Reference(key, named, prefix)
            for prefix, own in hooks.items()
            for key, named in own.items()
            if isinstance(named, str)
        ]

    def needs_own_process(self, job: Job) -> bool:
        """Tell whether a job has users' code, and that code can go to another process."""
        return bool(self.references(job)) and all(each.is_copied for each in self.sources.functions.values())

    def group_references(self, name: str, group: Group) -> dict[str, Reference]:
        """Return a group's own task, its ClientApp and model, or the two sides of its app, by key."""
        prefix = f"groups.{name}."
        if group.app is None:
            return {key: Reference(key, str(named), prefix) for key, named in group.own_code.items()}
        file, found = Path(group.app, PROJECT), {}
        with within_group(name):
            if not self.sources.has(file) or not AppProject.read(file, self.sources.read).components:
                refuse_script(file.parent)
            components = AppProject.read(file, self.sources.read).components
            for side in ("clientapp", "serverapp"):
                if not components.get(side) or components[side].startswith("flower_ota."):
                    raise InputError(
                        f"app: {file} names no {side} of its own under [tool.flwr.app.components]."
                    )
                found[side] = Reference(side, components[side], prefix, file.parent)
        return found

    def channel_file(self, job: Job) -> ChannelFile | None:
        """Return the job's channel file, which must be what it was when the run first read it."""
        if (path := job.channel.path) is None:
            return None
        if self._file is None or self._file.channel != job.channel:
            file = ChannelFile.read(job.channel)
            if self.sources.digests.setdefault(path, file.sha256) != file.sha256:
                raise InputError(f"channel.path: {path} was changed during the run. Start the run again.")
            self._file = file
        return self._file

    def trial_data(self, job: Job) -> dict[object, Any]:
        """Return a place for data, which lasts while jobs with the same learners follow each other."""
        if self._data[0] != (key := learners_key(job)):
            self._data = key, {}
        return self._data[1]

    def hardware(self, device: str) -> str:
        """Return `cpu` or `cuda` for the config's `device`."""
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
        if not _has_gpu():
            logger.warning("device: auto finds no GPU in this process, and trains on the CPU.")
        return "cuda" if _has_gpu() else "cpu"


def _has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()
