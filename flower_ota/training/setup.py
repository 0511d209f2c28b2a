"""Choosing and building one job's learners and scheme."""

import contextlib
import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.config.apps import PROJECT, AppProject, nearest_project
from flower_ota.config.jobs import Job
from flower_ota.config.schema import GAUSSIAN
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.tasks.gaussian import GaussianLearner
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.task import GroupPlace, Learner, Task
from flower_ota.training.groups import GroupServer, TaskGroup
from flower_ota.training.workspace import Workspace, within_group
from flower_ota.usercode.channels import channel_model
from flower_ota.usercode.imported import CodeRecord
from flower_ota.usercode.loading import Plugin, with_functions, with_impairments

if TYPE_CHECKING:
    from flower_ota.hosting.clients import AppClients


def _limit_torch(threads: int) -> None:
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(threads)


class Setup:
    """One job's parts, each built with fresh globals when it is first needed.

    It ends the use of the workspace's last setup.
    """

    def __init__(self, job: Job, workspace: Workspace | None = None) -> None:
        self.job, self.workspace = job, workspace or Workspace()
        self._plugins: dict[Plugin, str] = {}
        self.workspace.in_use = None
        self._names, groups = list(job.settings.groups), job.settings.groups.values()
        firsts = itertools.accumulate(job.settings.group_sizes, initial=0)
        self.places = [
            GroupPlace(each, g, first, job.streams)
            for g, (each, first) in enumerate(zip(groups, firsts, strict=False))
        ]
        self.learner, self.clients = functools.cache(self._learner), functools.cache(self._clients)
        self.codec = functools.cache(self._codec)
        self._file: CodeRecord = {}

    @classmethod
    def current(cls, job: Job, workspace: Workspace) -> "Setup":
        """Return the setup with which this job is under way in the workspace, or begin one."""
        setup = workspace.in_use
        if not (isinstance(setup, cls) and setup.job == job):
            setup = workspace.in_use = cls(job, workspace)
        return setup

    def _fresh(self, prefix: str, plugin: Plugin) -> Plugin:
        if plugin not in self._plugins:
            plugin.refresh()
            self._plugins[plugin] = prefix
        _limit_torch(self.job.settings.threads)
        return plugin

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme, with the user's functions in it."""
        plugin = self.workspace.scheme_plugin(self.job)
        return with_functions(self.job.scheme, self._fresh("", plugin)) if plugin else self.job.scheme

    @cached_property
    def scenario(self) -> Scenario:
        """The job's radio, with the user's code in it."""
        plugin = self.workspace.radio_plugin(self.job)
        radio = with_impairments(self.job.radio, self._fresh("radio.", plugin)) if plugin else self.job.radio
        cache = self.workspace.channels
        return replace(self.job.scenario, radio=radio, scheme=self.scheme, model=self.channel, cache=cache)

    def _codec(self, group: int) -> Codec:
        """A device loads none of the scheme's own code, unless its encoding is among it."""
        scheme = self.scheme if self.job.scheme.encoding else self.job.scheme
        return Codec(scheme, self.learner(group).layout, group, self.job.streams)

    @cached_property
    def channel(self) -> ChannelModel:
        """The channel model, with its file read or the user's function in it."""
        if file := self.workspace.channel_file(self.job):
            self._file = file.record
            return file.recording
        plugin = self.workspace.channel_plugin(self.job)
        return channel_model(self.job.channel, plugin and self._fresh("", plugin))

    def _plugin(self, index: int, side: str = "clientapp") -> Plugin:
        name = self._names[index]
        return self._fresh(
            f"groups.{name}.", self.workspace.group_plugin(name, self.places[index].group, side)
        )

    def _project(self, index: int) -> AppProject:
        """Return the pyproject.toml of an app, or the one that is nearest above a ClientApp's model."""
        group, plugin = self.places[index].group, self._plugin(index)
        space = plugin.spaces["clientapp" if group.app else "model"]
        if group.app:
            return AppProject.read(Path(group.app, PROJECT), space.read)
        with space:
            source = getattr(inspect.getmodule(plugin.found["model"]), "__file__", None)
        file = nearest_project(Path(source), space.sources.has) if source else None
        return AppProject.read(file, space.read) if file else AppProject({}, {})

    def _clients(self, index: int) -> "AppClients":
        from flower_ota.hosting.clients import AppClients

        place, app = self.places[index], self.places[index].group.app
        with within_group(self._names[index]):
            run_config = self._project(index).run_config(place.group, self.job.settings.rounds)
            key, folder = ("clientapp", Path(app)) if app else ("client_app", None)
            return AppClients(self._plugin(index), key, place, run_config, folder)

    def group_server(self, index: int) -> GroupServer:
        """Return a new server side for a group."""
        name, place, group = self._names[index], self.places[index], self.places[index].group
        if group.task is not None:
            return TaskGroup(name, place, self.learner(index))
        from flower_ota.hosting.app_group import AppGroup
        from flower_ota.hosting.client_group import ClientGroup, first_model
        from flower_ota.hosting.server import AppServer

        clients, project = self.clients(index), self._project(index)
        with within_group(name):
            if group.app:
                run_config = project.run_config(group, self.job.settings.rounds)
                return AppGroup(
                    name,
                    place,
                    AppServer(self._plugin(index, "serverapp"), place, run_config, Path(group.app)),
                )
            with (plugin := self._plugin(index)).spaces["model"]:
                model = first_model(plugin.found["model"], place)
            return ClientGroup(name, place, model, project.rate(group), clients.is_older)

    def _kept(self, key: object, make: Callable[[], Any]) -> Any:
        data = self.workspace.trial_data(self.job)
        if key not in data:
            data[key] = make()
        return data[key]

    def _learner(self, index: int) -> Learner:
        with within_group(self._names[index]):
            return self._task_learner(self.places[index])

    def _task_learner(self, place: GroupPlace) -> Learner:
        if place.group.task == GAUSSIAN:
            return GaussianLearner(place)
        hardware = self.workspace.hardware(self.job.settings.device)
        folder = data_folder(self.job.settings.data_dir)
        if place.group.own_code:
            plugin = self._plugin(place.index)
            return self._torch_learner(plugin.found["task"], place, hardware, plugin.spaces["task"])
        builtin: MlpLearner = self._kept(place.index, lambda: MlpLearner(place, folder))
        if hardware == "cpu":
            return builtin
        from flower_ota.tasks.task_data import builtin_task

        task = builtin_task(str(place.group.task), folder)
        learner = self._torch_learner(task, place, hardware, contextlib.nullcontext())
        learner.initial = builtin.initial
        return learner

    def _torch_learner(
        self, task: Task, place: GroupPlace, hardware: str, space: contextlib.AbstractContextManager[None]
    ) -> Learner:
        from flower_ota.tasks.task_data import TaskData
        from flower_ota.tasks.torch_learner import TorchLearner

        data = self._kept((place.index, "samples"), lambda: TaskData(task, place, hardware))
        data.task = task  # the samples that were read stay right, even if the task was loaded again
        _limit_torch(self.job.settings.threads)
        return TorchLearner(data, space)

    def check_training(self, groups: Collection[int] | None = None) -> int:
        """Check the training data of these groups, or of all, and return its bytes."""
        total = 0
        for index in range(len(self.places)) if groups is None else groups:
            if self.places[index].group.task is None:
                self.clients(index)  # an app's data is its own, and is not counted
                continue
            learner = self.learner(index)
            with within_group(self._names[index]):
                total += learner.check_training()
        return total

    def imported(self) -> CodeRecord:
        """Return the users' files that have been imported for this job in this process."""
        return self._file | {
            prefix + key: plugin.imported(key)
            for plugin, prefix in self._plugins.items()
            for key in plugin.references
        }
