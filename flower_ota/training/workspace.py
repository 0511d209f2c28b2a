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
from flower_ota.config.apps import PROJECT, AppProject
from flower_ota.config.jobs import Job
from flower_ota.config.schema import Group
from flower_ota.files.channels import ChannelFile
from flower_ota.tasks.images import data_folder
from flower_ota.usercode.loading import Finish, Plugin, references_in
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
    """The users' code, and the data and channel statistics that a trial's jobs share.

    One that only checks jobs, which then run elsewhere, has `trains=False` and needs no GPU.
    """

    def __init__(self, sources: Sources | None = None, trains: bool = True) -> None:
        self._trains = trains
        self.sources, self.channels = sources or Sources(), ChannelCache()
        self.in_use: object = None  # see `Setup.current`
        self._plugins: dict[str, Plugin] = {}
        self._file: ChannelFile | None = None
        self._data: tuple[str, dict[object, Any]] = ("", {})

    def plugins(self, job: Job) -> list[tuple[str, Plugin]]:
        """Return a job's own code, each with the prefix of the keys that name it."""
        found = [
            (f"groups.{name}.", self.group_plugin(name, group, side))
            for name, group in job.settings.groups.items()
            for side in (("clientapp", "serverapp") if group.app else ("clientapp",))
            if group.own_code
        ]
        others = [
            ("", self.scheme_plugin(job)),
            ("", self.channel_plugin(job)),
            ("radio.", self.radio_plugin(job)),
        ]
        return found + [(prefix, plugin) for prefix, plugin in others if plugin]

    def group_plugin(self, name: str, group: Group, side: str) -> Plugin:
        """Return a group's own code: its task, made; its ClientApp and model; or one `side` of its app."""
        owner, references = f"groups.{name}", {key: str(code) for key, code in group.own_code.items()}
        with within_group(name):
            if group.task is not None:
                from flower_ota.tasks.task_data import load_task

                return self._plugin(owner, references, load_task)
            import flower_ota.strategies.flower_private  # noqa: F401  # before the app imports what that replaces

            if group.app is None:
                return self._plugin(owner, references)
            file = Path(group.app, PROJECT)
            reference = AppProject.read(file, self.sources.read).components.get(side, "")
            if not reference or reference.startswith("flower_ota."):
                raise InputError(f"app: {file} names no {side} of its own under [tool.flwr.app.components].")
            plugin = self._plugin(owner, {side: reference}, root=file.parent)
            plugin.spaces[side].read(file)
            return plugin

    def scheme_plugin(self, job: Job) -> Plugin | None:
        """Return a scheme's own hooks."""
        references = references_in(job.scheme.own_code)
        return self._plugin("scheme", references) if references else None

    def radio_plugin(self, job: Job) -> Plugin | None:
        """Return the user's impairments."""
        references = references_in(job.radio.own_code)
        return self._plugin("radio", references) if references else None

    def channel_plugin(self, job: Job) -> Plugin | None:
        """Return the user's channel model."""
        return self._plugin("channel", {"channel": str(job.channel.model)}) if job.channel.own_code else None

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

    def _plugin(
        self, owner: str, references: dict[str, str], finish: Finish | None = None, root: Path | None = None
    ) -> Plugin:
        key = repr((owner, references, root))
        if key not in self._plugins:
            self._plugins[key] = Plugin(references, self.sources, finish, root)
        return self._plugins[key]

    def seal(self) -> None:
        """Copy all that the code loaded so far may still import. Later edits do not reach the run."""
        for plugin in self._plugins.values():
            plugin.read_ahead()
        self.sources.seal()

    def trial_data(self, job: Job) -> dict[object, Any]:
        """Return a place for data, which lasts while jobs with the same learners follow each other."""
        if self._data[0] != (key := learners_key(job)):
            self._data = key, {}
        return self._data[1]

    def hardware(self, device: str) -> str:
        """Return `cpu` or `cuda` for the config's `device`."""
        if device == "cpu" or not self._trains:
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
