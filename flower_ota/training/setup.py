"""Choosing and building one job's learners and scheme."""

import contextlib
import functools
import itertools
import sys
import tempfile
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flower_ota.channel.hooks import Hook
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.config.apps import PROJECT, AppProject, nearest_project
from flower_ota.config.jobs import Job
from flower_ota.config.schema import GAUSSIAN
from flower_ota.hosting.folder import AppFolder
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.tasks.gaussian import GaussianLearner
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.task import GroupPlace, Learner, Task
from flower_ota.training.attacks import ATTACKS, Attack, own_attack
from flower_ota.training.groups import GroupServer, TaskGroup
from flower_ota.training.workspace import Workspace, within_group
from flower_ota.usercode.channels import channel_model
from flower_ota.usercode.loading import Loaded, UserCode, with_functions, with_impairments
from flower_ota.usercode.record import CodeRecord, imported

if TYPE_CHECKING:
    from flower_ota.hosting.clients import AppClients


class Setup:
    """One job's parts, each built when it is first needed, from users' code that is loaded for it alone.

    Its apps work in `scratch`, by default a temporary folder of its own.
    """

    def __init__(self, job: Job, workspace: Workspace | None = None, scratch: Path | None = None) -> None:
        self.job, self.workspace, self._scratch = job, workspace or Workspace(), scratch
        self.code = UserCode(self.workspace.sources)
        self._names, groups = list(job.settings.groups), job.settings.groups.values()
        firsts = itertools.accumulate(job.settings.group_sizes, initial=0)
        self.places = [
            GroupPlace(each, g, first, job.streams)
            for g, (each, first) in enumerate(zip(groups, firsts, strict=False))
        ]
        self.learner, self.clients = functools.cache(self._learner), functools.cache(self._clients)
        self.codec, self._folder = functools.cache(self._codec), functools.cache(self._new_folder)
        self._file: CodeRecord = {}
        self._closing = contextlib.ExitStack()

    def close(self) -> None:
        """Give up the apps' folders."""
        self._closing.close()

    def _limit_torch(self) -> None:
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(self.job.settings.threads)

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme, with the user's functions in it."""
        return with_functions(self.job.scheme, self.code)

    @cached_property
    def scenario(self) -> Scenario:
        """The job's radio, with the user's code in it."""
        radio, cache = with_impairments(self.job.radio, self.code), self.workspace.channels
        scenario = replace(
            self.job.scenario,
            radio=radio,
            scheme=self.scheme,
            model=self.job.channel.over_rounds(self.channel),
            cache=cache,
        )
        if self.code.loaded:
            self._limit_torch()
        return scenario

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
        return channel_model(self.job.channel, self.code)

    def attack(self, index: int) -> Attack:
        """Return what a group's attackers make of their updates."""
        group = self.places[index].group
        if "attack" not in group.own_code:
            return ATTACKS[str(group.attack)]
        return own_attack(Hook(f"groups.{self._names[index]}.attack", self._load(index, "attack")))

    def _new_folder(self, index: int) -> AppFolder:
        """An app works in a likeness of its own folder, and a ClientApp alone in one of ours."""
        if self._scratch is None:
            made = tempfile.TemporaryDirectory(prefix="flower-ota-", ignore_cleanup_errors=True)
            self._scratch = Path(self._closing.enter_context(made))
        original = Path(self.places[index].group.app or Path.cwd())
        folder = AppFolder(original, self._scratch.resolve() / str(index))
        self._closing.callback(folder.close)
        return folder

    def _load(self, index: int, key: str) -> Loaded:
        group = self.places[index].group
        reference = self.workspace.group_references(self._names[index], group)[key]
        loaded = self.code.load(reference, None if group.task else self._folder(index).mirror)
        self._limit_torch()
        return loaded

    def _project(self, index: int) -> AppProject:
        """Return the pyproject.toml of an app, or the one that is nearest above a ClientApp's model."""
        app, sources = self.places[index].group.app, self.workspace.sources
        if app:
            return AppProject.read(Path(app, PROJECT), self._load(index, "clientapp").space.read)
        model = self._load(index, "model")
        home = model.space.files.get(getattr(model.loaded, "__module__", "")) or model.reference.entry(
            sources
        )
        file = nearest_project(home, sources.has) if home else None
        return AppProject.read(file, model.space.read) if file else AppProject({}, {})

    def _clients(self, index: int) -> "AppClients":
        from flower_ota.hosting.clients import AppClients

        place = self.places[index]
        with within_group(self._names[index]):
            app = self._load(index, "clientapp" if place.group.app else "client_app")
            run_config = self._project(index).run_config(place.group, self.job.settings.rounds)
            return AppClients(app, place, run_config, self._folder(index).mirror.folder)

    def group_server(self, index: int) -> GroupServer:
        """Return a new server side for a group."""
        name, place, group = self._names[index], self.places[index], self.places[index].group
        if group.task is not None:
            return TaskGroup(name, place, self.learner(index))
        from flower_ota.hosting.app_group import AppGroup
        from flower_ota.hosting.client_group import ClientGroup, first_model
        from flower_ota.hosting.server import AppServer

        clients, project, folder = self.clients(index), self._project(index), self._folder(index)
        with within_group(name):
            if group.app:
                run_config = project.run_config(group, self.job.settings.rounds)
                server = AppServer(self._load(index, "serverapp"), place, run_config, folder.mirror.folder)
                return AppGroup(name, place, server, folder, project.takes_rounds(group))
            factory = self._load(index, "model")
            with contextlib.chdir(folder.mirror.folder), factory.space:
                model = first_model(factory.loaded, place)
            return ClientGroup(name, place, model, project.rate(group), clients.is_older, folder)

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
        if "task" in place.group.own_code:
            from flower_ota.tasks.task_data import load_task

            function = self._load(place.index, "task")
            with function.space:
                task = load_task(str(function), function.loaded)
            return self._torch_learner(task, place, hardware, function.space)
        if place.group.architecture != "mlp":
            from flower_ota.tasks.builtin_torch import builtin_task

            task = builtin_task(str(place.group.task), folder, place.group.architecture)
            return self._torch_learner(task, place, hardware, contextlib.nullcontext())
        builtin: MlpLearner = self._kept(place.index, lambda: MlpLearner(place, folder))
        if hardware == "cpu":
            return builtin
        from flower_ota.tasks.builtin_torch import builtin_task

        task = builtin_task(str(place.group.task), folder)
        learner = self._torch_learner(task, place, hardware, contextlib.nullcontext())
        learner.initial = builtin.initial
        return learner

    def _torch_learner(
        self, task: Task, place: GroupPlace, hardware: str, modules: contextlib.AbstractContextManager[None]
    ) -> Learner:
        from flower_ota.tasks.task_data import TaskData
        from flower_ota.tasks.torch_learner import TorchLearner

        self._limit_torch()
        return TorchLearner(TaskData(task, place, hardware), modules)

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
                self.attack(index)(np.ones(learner.layout.length, np.float32), np.random.default_rng(0))
        return total

    def imported(self) -> CodeRecord:
        """Return the users' files that have been imported for this job in this process."""
        return self._file | {
            reference.prefix + reference.key: imported(reference, loaded.space)
            for reference, loaded in self.code.loaded.items()
        }
