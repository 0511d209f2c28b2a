"""Choosing and building one job's learners and scheme."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

from flower_ota.channel.scheme import Scheme
from flower_ota.config.jobs import Job
from flower_ota.plugins.imported import CodeRecord
from flower_ota.plugins.plugin import Plugin, with_functions
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.task import Learner, Seat, Task
from flower_ota.training.workspace import Workspace, within_group


class Setup:
    """One job's learners and scheme, with fresh globals. It ends the use of the workspace's last one."""

    def __init__(self, job: Job, workspace: Workspace | None = None) -> None:
        self.job, self.workspace = job, workspace or Workspace()
        self._plugins: dict[str, Plugin] = {}
        self.workspace.in_use = None

    @classmethod
    def current(cls, job: Job, workspace: Workspace) -> "Setup":
        """Return the setup with which this job is under way in the workspace, or begin one."""
        setup = workspace.in_use
        if not (isinstance(setup, cls) and setup.job == job):
            setup = workspace.in_use = cls(job, workspace)
        return setup

    def _fresh(self, prefix: str, plugin: Plugin) -> Plugin:
        plugin.refresh()
        self._plugins[prefix] = plugin
        return plugin

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme, with the user's functions in it."""
        plugin = self.workspace.scheme_plugin(self.job)
        return with_functions(self.job.scheme, self._fresh("", plugin)) if plugin else self.job.scheme

    @cached_property
    def learners(self) -> list[Learner]:
        """One learner a group."""
        settings, learners = self.job.settings, []
        firsts = list(itertools.accumulate(settings.group_sizes, initial=0))
        for index, (name, group) in enumerate(settings.groups.items()):
            plugin = self.workspace.group_plugin(name, group)
            with within_group(name):
                seat = Seat(group, index, firsts[index], self.job.streams)
                learners.append(self._learner(seat, plugin and self._fresh(f"groups.{name}.", plugin)))
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(settings.threads)
        return learners

    def _kept(self, key: object, make: Callable[[], Any]) -> Any:
        data = self.workspace.trial_data(self.job)
        if key not in data:
            data[key] = make()
        return data[key]

    def _learner(self, seat: Seat, plugin: Plugin | None) -> Learner:
        if plugin and seat.group.task is None:
            from flower_ota.plugins.app_learner import AppLearner

            return AppLearner(plugin, seat)
        hardware = self.workspace.hardware(self.job.settings.device)
        folder = data_folder(self.job.settings.data_dir)
        if plugin:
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
        return TorchLearner(data, space)

    def check_training(self, groups: Collection[int] | None = None) -> int:
        """Check the training data of these groups, or of all, and return its bytes."""
        total = 0
        for index, (name, learner) in enumerate(zip(self.job.settings.groups, self.learners, strict=True)):
            if groups is None or index in groups:
                with within_group(name):
                    total += learner.check_training()
        return total

    def imported(self) -> CodeRecord:
        """Return the users' files that have been imported for this job in this process."""
        return {
            prefix + key: plugin.imported(key)
            for prefix, plugin in self._plugins.items()
            for key in plugin.references
        }
