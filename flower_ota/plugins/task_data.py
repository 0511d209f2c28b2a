"""A `Task`, and the samples of it that each device holds."""

import functools
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset, default_collate

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.checks import Function, InputError
from flower_ota.plugins.calling import blamed, seeded
from flower_ota.tasks.builtin import layer_sizes, load_samples
from flower_ota.tasks.partition import partition
from flower_ota.tasks.task import Seat, Task


def load_task(reference: str, function: Function) -> Task:
    """Call a user's task function, under a fixed seed so that every process gets the same data."""
    with blamed(f"task: {reference}"), seeded(np.random.default_rng(0)):
        task = function()
    if not isinstance(task, Task):
        raise InputError(f"task: {reference} returns a {type(task).__name__}. Return a flower_ota.Task.")
    for name, data in (("train", task.train), ("test", task.test)):
        if not hasattr(data, "__len__") or not len(data):
            raise InputError(f"task: its {name} data is empty or has no length. Give a map-style Dataset.")
    return task


@functools.lru_cache(maxsize=3)
def builtin_task(name: str, folder: Path) -> Task:
    """Return a built-in task as PyTorch objects."""
    inputs, hidden, classes = layer_sizes(name)

    def model() -> nn.Module:
        layers = {
            "hidden": nn.Linear(inputs, hidden),
            "tanh": nn.Tanh(),
            "output": nn.Linear(hidden, classes),
        }
        return nn.Sequential(OrderedDict(layers))

    parts = (load_samples(name, folder, train) for train in (True, False))
    train, test = (
        TensorDataset(torch.tensor(part.prepare(part.rows)), torch.tensor(part.labels)) for part in parts
    )
    return Task(model, train, test)


class TaskData:
    """One trial's samples, on `hardware`. Each is read once, whatever the number of schemes."""

    def __init__(self, task: Task, seat: Seat, hardware: str) -> None:
        self.task, self.seat, self.hardware = task, seat, hardware
        self._local: dict[int, tuple[Tensor, Tensor]] = {}

    def read(self, data: Any, indices: IntArray, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return the inputs and targets of some samples."""
        if type(data) is TensorDataset:
            inputs, targets = data[torch.as_tensor(indices)]
        else:
            with seeded(rng):
                inputs, targets = default_collate([data[index] for index in indices.tolist()])
        return inputs.to(self.hardware), targets.to(self.hardware)

    @functools.cached_property
    def shares(self) -> list[IntArray]:
        """Each device's sample indices."""
        data: Any = self.task.train
        group = self.seat.group

        def labels() -> IntArray:
            with seeded(np.random.default_rng(0)):
                targets = default_collate([data[index][1] for index in range(len(data))])
            if targets.is_floating_point() or targets.ndim != 1:
                raise InputError(f"partition: {group.partition} needs one class label a sample. Use iid.")
            return np.asarray(targets, np.int64)

        return partition(group, len(data), labels, self.seat.streams.get("data", index=self.seat.index))

    def local(self, device: int) -> tuple[Tensor, Tensor]:
        """Return a device's inputs and targets."""
        if device not in self._local:
            rng = self.seat.streams.get("reading", index=self.seat.first_device + device)
            self._local[device] = self.read(self.task.train, self.shares[device], rng)
        return self._local[device]

    @functools.cached_property
    def test(self) -> tuple[Tensor, Tensor]:
        """The test inputs and targets."""
        data: Any = self.task.test
        return self.read(data, np.arange(len(data)), np.random.default_rng(0))
