"""Building one job's parts from its settings: the radio, the learners, the codecs and the groups' servers."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Collection, Sized
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from flower_ota.channel.hooks import Hook
from flower_ota.channel.models.fading import ChannelModel
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.scheme import Scheme
from flower_ota.config.jobs import Job
from flower_ota.config.schema import GAUSSIAN
from flower_ota.strategies.encodings.codec import Codec
from flower_ota.tasks.batching import USUAL_BATCH, gains_from_batches
from flower_ota.tasks.gaussian import GaussianLearner
from flower_ota.tasks.images import data_folder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.tasks.partition import device_sizes
from flower_ota.tasks.task import GroupPlace, Learner, Task
from flower_ota.training.attacks import ATTACKS, Attack, own_attack
from flower_ota.training.groups import GroupServer, TaskGroup
from flower_ota.training.speeds import DeviceSpeeds
from flower_ota.training.workspace import Workspace, within_group
from flower_ota.usercode.channels import channel_model
from flower_ota.usercode.loading import Loaded, UserCode, with_functions, with_impairments
from flower_ota.usercode.modules import Mirror
from flower_ota.usercode.record import CodeRecord, imported

if TYPE_CHECKING:
    from flower_ota.hosting.app_setup import AppSetup


class Setup:
    """One job's parts. Each is built when it is first needed, so a node builds only what its devices use.

    Users' code is loaded for this job alone. PyTorch is imported only for tasks that need it, and Flower only
    for apps. The methods take a group's number.

    Attributes:
        job: The job.
        workspace: What this process keeps from one job to the next.
        code: The users' code that has been loaded.
        places: Each group's settings, with the number of its first device.
        learner: Returns a task's learner.
        codec: Returns the codec with which a task's devices encode.
    """

    def __init__(self, job: Job, workspace: Workspace | None = None, scratch: Path | None = None) -> None:
        self.job = job
        self.workspace = workspace or Workspace()
        self.code = UserCode(self.workspace.sources)
        first_devices = list(itertools.accumulate(job.settings.group_sizes, initial=0))
        self.places = [
            GroupPlace(group, index, first_devices[index], job.streams)
            for index, group in enumerate(job.settings.groups.values())
        ]
        self.learner = functools.cache(self._new_learner)
        self.codec = functools.cache(self._new_codec)
        self._names = list(job.settings.groups)
        self._scratch = scratch
        self._channel_file: CodeRecord = {}
        self._apps: AppSetup | None = None

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme, with the user's functions in place of their names."""
        return with_functions(self.job.scheme, self.code)

    @cached_property
    def channel(self) -> ChannelModel:
        """The channel model, with its file read or the user's function loaded."""
        if file := self.workspace.channel_file(self.job):
            self._channel_file = file.record
            return file.recording
        return channel_model(self.job.channel, self.code)

    @cached_property
    def scenario(self) -> Scenario:
        """The job's radio, with the user's code loaded."""
        scenario = replace(
            self.job.scenario,
            radio=with_impairments(self.job.radio, self.code),
            scheme=self.scheme,
            model=self.job.channel.applied_to(self.channel),
            cache=self.workspace.channels,
        )
        if self.code.loaded:
            self._limit_torch_threads()
        return scenario

    @property
    def apps(self) -> "AppSetup":
        """The job's Flower apps, which work in the folder `scratch` if one was given."""
        if self._apps is None:
            from flower_ota.hosting.app_setup import AppSetup

            self._apps = AppSetup(self.job, self.places, self.workspace.sources, self._load, self._scratch)
        return self._apps

    def group_server(self, index: int) -> GroupServer:
        """Return a new server side for a group."""
        place = self.places[index]
        if place.group.task is None:
            return self.apps.group_server(index)
        return TaskGroup(self._names[index], place, self.learner(index), self.job.scheme)

    def speeds(self, index: int) -> DeviceSpeeds:
        """Return how long a group's devices take to train."""
        return DeviceSpeeds(self._names[index], self.places[index], functools.partial(self.learner, index))

    def attack(self, index: int) -> Attack:
        """Return the function by which a group's attackers change their updates."""
        group = self.places[index].group
        if "attack" not in group.own_code:
            return ATTACKS[str(group.attack)]
        return own_attack(Hook(f"groups.{self._names[index]}.attack", self._load(index, "attack")))

    def check_training(self, groups: Collection[int] | None = None) -> int:
        """Check the training data of these groups, or of all, and return its size in bytes."""
        total = 0
        for index in range(len(self.places)) if groups is None else groups:
            if self.places[index].group.task is None:
                self.apps.clients(index)  # An app loads its own data, which is not counted.
                continue
            learner = self.learner(index)
            with within_group(self._names[index]):
                total += learner.check_training()
                self.attack(index)(np.ones(learner.layout.length, np.float32), np.random.default_rng(0))
        return total

    def imported(self) -> CodeRecord:
        """Return the users' files that have been read for this job in this process."""
        return self._channel_file | {
            reference.prefix + reference.key: imported(reference, loaded.space)
            for reference, loaded in self.code.loaded.items()
        }

    def close(self) -> None:
        """Give up the apps' folders, if there are any."""
        if self._apps is not None:
            self._apps.close()

    def _new_codec(self, index: int) -> Codec:
        """A device loads none of the scheme's own code, unless its encoding is among it."""
        scheme = self.scheme if self.job.scheme.encoding else self.job.scheme
        return Codec(scheme, self.learner(index).layout, index, self.job.streams)

    def _new_learner(self, index: int) -> Learner:
        place = self.places[index]
        with within_group(self._names[index]):
            if place.group.task == GAUSSIAN:
                return GaussianLearner(place)
            hardware = self.workspace.hardware(self.job.settings.device)
            if "task" not in place.group.own_code:
                return self._built_in_learner(place, hardware)
            from flower_ota.tasks.task_data import load_task

            function = self._load(index, "task")
            with function.space:
                task = load_task(str(function), function.loaded)
            return self._torch_learner(task, place, hardware, function.space)

    def _built_in_learner(self, place: GroupPlace, hardware: str) -> Learner:
        """The paper's network is written in NumPy. Other architectures, and a GPU, need PyTorch."""
        folder = data_folder(self.job.settings.data_dir)
        in_numpy: MlpLearner | None = None
        if place.group.architecture == "mlp":
            shared_in_trial = self.workspace.trial_data(self.job)
            if place.index not in shared_in_trial:
                shared_in_trial[place.index] = MlpLearner(place, folder)
            in_numpy = shared_in_trial[place.index]
        if in_numpy and hardware == "cpu":
            return in_numpy
        from flower_ota.tasks.builtin_torch import builtin_task

        task = builtin_task(str(place.group.task), folder, place.group.architecture)
        learner = self._torch_learner(task, place, hardware, contextlib.nullcontext())
        if in_numpy:
            learner.initial = in_numpy.initial  # A seed has the same first model on any hardware.
        return learner

    def _torch_learner(
        self, task: Task, place: GroupPlace, hardware: str, modules: contextlib.AbstractContextManager[None]
    ) -> Learner:
        from flower_ota.tasks.task_data import TaskData
        from flower_ota.tasks.torch_batches import BatchedTorchLearner
        from flower_ota.tasks.torch_learner import TorchLearner

        self._limit_torch_threads()
        data = TaskData(task, place, hardware)
        size = place.group.batch_devices or 1
        if place.group.batch_devices is None and "task" not in place.group.own_code:
            # A built-in task is batched wherever that is faster.
            sizes = np.array(device_sizes(place.group, len(cast(Sized, task.train))))
            size = USUAL_BATCH if gains_from_batches(place.group, sizes) else 1
        if self.job.radio.downlink_snr_db is not None:
            size = 1  # Each device then starts from a model of its own.
        return TorchLearner(data, modules) if size == 1 else BatchedTorchLearner(data, modules, size)

    def _load(self, index: int, key: str, folder: Mirror | None = None) -> Loaded:
        """Return the user's code that a group's key names. An app's is imported in its own `folder`."""
        reference = self.workspace.group_references(self._names[index], self.places[index].group)[key]
        loaded = self.code.load(reference, folder)
        self._limit_torch_threads()
        return loaded

    def _limit_torch_threads(self) -> None:
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(self.job.settings.threads)
