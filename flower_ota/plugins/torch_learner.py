"""Training a `Task` with PyTorch: users' tasks, and built-in ones on a GPU."""

import functools
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset, default_collate

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.plugins import load_callable
from flower_ota.channel.randomness import Streams
from flower_ota.config.schema import Group
from flower_ota.plugins.torch_models import arrays_of, blamed, layout_of, new_model, seeded
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.builtin import layer_sizes, load_samples
from flower_ota.tasks.partition import batches, partition
from flower_ota.tasks.task import Task

_EVALUATION_BATCH = 512


@functools.cache
def load_task(reference: str) -> Task:
    """Call a user's task function, under a fixed seed so that every process gets the same data."""
    function = load_callable("task", reference)
    with blamed("task", reference), seeded(np.random.default_rng(0)):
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


def _accuracy(outputs: Tensor, targets: Tensor) -> float:
    return float((outputs.argmax(dim=1) == targets).double().mean())


class TorchLearner:
    """Plain SGD on a `Task`. Each device reads its samples once a trial, and keeps them on `hardware`."""

    def __init__(
        self, task: Task, group: Group, index: int, first_device: int, streams: Streams, hardware: str
    ) -> None:
        self._task, self._group, self._index, self._first_device = task, group, index, first_device
        self._streams, self._hardware = streams, hardware
        self._loss = task.loss or nn.functional.cross_entropy
        self._metrics = task.metrics if task.metrics is not None or task.loss else {"accuracy": _accuracy}
        self._model = new_model("task", task.model, streams.get("initial model", index=index)).to(hardware)
        self.initial = arrays_of(self._model, distinct=True)
        self.layout = layout_of(self._model, self.initial)
        self._local: dict[int, tuple[Tensor, Tensor]] = {}

    def _read(self, data: Any, indices: IntArray, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        if type(data) is TensorDataset:
            inputs, targets = data[torch.as_tensor(indices)]
        else:
            with seeded(rng):
                inputs, targets = default_collate([data[index] for index in indices.tolist()])
        return inputs.to(self._hardware), targets.to(self._hardware)

    @functools.cached_property
    def _shares(self) -> list[IntArray]:
        data: Any = self._task.train

        def labels() -> IntArray:
            targets = default_collate([data[index][1] for index in range(len(data))])
            if targets.is_floating_point() or targets.ndim != 1:
                raise InputError(
                    f"partition: {self._group.partition} needs one class label a sample. Use iid."
                )
            return np.asarray(targets, np.int64)

        return partition(self._group, len(data), labels, self._streams.get("data", index=self._index))

    @functools.cached_property
    def _test(self) -> tuple[Tensor, Tensor]:
        data: Any = self._task.test
        return self._read(data, np.arange(len(data)), np.random.default_rng(0))

    def _load(self, arrays: Arrays) -> None:
        state = self._model.state_dict()
        for name, array in arrays.items():
            state[name].copy_(torch.from_numpy(np.require(array, requirements="W")))

    def check_training(self) -> int:
        """See `Learner`."""
        with blamed("task", "a trial step"), seeded(np.random.default_rng(0)):
            inputs, targets = self._read(self._task.train, self._shares[0][:2], np.random.default_rng(0))
            self._model.train()
            self._loss(self._model(inputs), targets).backward()  # type: ignore[no-untyped-call]
        self._model.zero_grad()
        return sum(map(len, self._shares)) * inputs[0].nbytes

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """See `Learner`."""
        number, model = self._first_device + device, self._model
        if device not in self._local:
            rng = self._streams.get("reading", index=number)
            self._local[device] = self._read(self._task.train, self._shares[device], rng)
        inputs, targets = self._local[device]
        self._load(arrays)
        model.train()
        with seeded(self._streams.get("training", server_round, number)):
            for batch in batches(self._group, len(targets), self._streams, server_round, number):
                self._loss(model(inputs[batch]), targets[batch]).backward()  # type: ignore[no-untyped-call]
                with torch.no_grad():
                    for parameter in model.parameters():
                        if parameter.grad is not None:
                            parameter.sub_(parameter.grad, alpha=self._group.learning_rate)
                model.zero_grad()
        return arrays_of(model, distinct=True), len(targets)

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """See `Learner`."""
        inputs, targets = self._test
        self._load(arrays)
        self._model.eval()
        with torch.no_grad(), seeded(self._streams.get("evaluation", index=self._index)):
            outputs = torch.cat([self._model(part) for part in torch.split(inputs, _EVALUATION_BATCH)])
            functions = {"loss": self._loss, **(self._metrics or {})}
            return {name: float(function(outputs, targets)) for name, function in functions.items()}
