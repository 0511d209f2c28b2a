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
from flower_ota.plugins.channels import channel_model
from flower_ota.plugins.imported import CodeRecord
from flower_ota.plugins.plugin import Plugin, with_functions, with_impairments
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.tasks.gaussian import GaussianLearner
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.task import Learner, Seat, Task
from flower_ota.training.leads import Lead, TaskLead
from flower_ota.training.workspace import Workspace, within_group

if TYPE_CHECKING:
    from flower_ota.plugins.app_clients import AppClients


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
        self.seats = [
            Seat(each, g, first, job.streams)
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
            f"groups.{name}.", self.workspace.group_plugin(name, self.seats[index].group, side)
        )

    def _project(self, index: int) -> AppProject:
        """Return the pyproject.toml of an app, or the one that is nearest above a ClientApp's model."""
        group, plugin = self.seats[index].group, self._plugin(index)
        space = plugin.spaces["clientapp" if group.app else "model"]
        if group.app:
            return AppProject.read(Path(group.app, PROJECT), space.read)
        with space:
            source = getattr(inspect.getmodule(plugin.found["model"]), "__file__", None)
        file = nearest_project(Path(source), space.sources.has) if source else None
        return AppProject.read(file, space.read) if file else AppProject({}, {})

    def _clients(self, index: int) -> "AppClients":
        from flower_ota.plugins.app_clients import AppClients

        seat, app = self.seats[index], self.seats[index].group.app
        with within_group(self._names[index]):
            run_config = self._project(index).run_config(seat.group, self.job.settings.rounds)
            key, folder = ("clientapp", Path(app)) if app else ("client_app", None)
            return AppClients(self._plugin(index), key, seat, run_config, folder)

    def lead(self, index: int) -> Lead:
        """Return a new server side for a group."""
        name, seat, group = self._names[index], self.seats[index], self.seats[index].group
        if group.task is not None:
            return TaskLead(name, seat, self.learner(index))
        from flower_ota.plugins.app_server import AppServer
        from flower_ota.training.app_lead import AppLead
        from flower_ota.training.client_lead import ClientLead, first_model

        clients, project = self.clients(index), self._project(index)
        with within_group(name):
            if group.app:
                run_config = project.run_config(group, self.job.settings.rounds)
                return AppLead(
                    name, seat, AppServer(self._plugin(index, "serverapp"), seat, run_config, Path(group.app))
                )
            with (plugin := self._plugin(index)).spaces["model"]:
                model = first_model(plugin.found["model"], seat)
            return ClientLead(name, seat, model, project.rate(group), clients.is_older)

    def _kept(self, key: object, make: Callable[[], Any]) -> Any:
        data = self.workspace.trial_data(self.job)
        if key not in data:
            data[key] = make()
        return data[key]

    def _learner(self, index: int) -> Learner:
        with within_group(self._names[index]):
            return self._task_learner(self.seats[index])

    def _task_learner(self, seat: Seat) -> Learner:
        if seat.group.task == GAUSSIAN:
            return GaussianLearner(seat)
        hardware = self.workspace.hardware(self.job.settings.device)
        folder = data_folder(self.job.settings.data_dir)
        if seat.group.own_code:
            plugin = self._plugin(seat.index)
            return self._torch_learner(plugin.found["task"], seat, hardware, plugin.spaces["task"])
        builtin: MlpLearner = self._kept(seat.index, lambda: MlpLearner(seat, folder))
        if hardware == "cpu":
            return builtin
        from flower_ota.plugins.task_data import builtin_task

        task = builtin_task(str(seat.group.task), folder)
        learner = self._torch_learner(task, seat, hardware, contextlib.nullcontext())
        learner.initial = builtin.initial
        return learner

    def _torch_learner(
        self, task: Task, seat: Seat, hardware: str, space: contextlib.AbstractContextManager[None]
    ) -> Learner:
        from flower_ota.plugins.task_data import TaskData
        from flower_ota.plugins.torch_learner import TorchLearner

        data = self._kept((seat.index, "samples"), lambda: TaskData(task, seat, hardware))
        data.task = task  # the samples that were read stay right, even if the task was loaded again
        _limit_torch(self.job.settings.threads)
        return TorchLearner(data, space)

    def check_training(self, groups: Collection[int] | None = None) -> int:
        """Check the training data of these groups, or of all, and return its bytes."""
        total = 0
        for index in range(len(self.seats)) if groups is None else groups:
            if self.seats[index].group.task is None:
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
