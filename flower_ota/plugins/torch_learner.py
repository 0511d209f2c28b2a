"""Training a `Task` with PyTorch: users' tasks, and built-in ones on a GPU."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor, nn

from flower_ota.channel.checks import Function
from flower_ota.plugins.calling import blamed, seeded
from flower_ota.plugins.task_data import TaskData
from flower_ota.plugins.torch_models import arrays_of, layout_of, new_model
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.partition import batches

_EVALUATION_BATCH = 512


def _accuracy(outputs: Tensor, targets: Tensor) -> float:
    return float((outputs.argmax(dim=1) == targets).double().mean())


class TorchLearner:
    """Plain SGD on a `Task`, with a model of this job's own. The task's code runs only inside `space`."""

    def __init__(self, data: TaskData, space: AbstractContextManager[None]) -> None:
        self._data, self._seat, self._space, task = data, data.seat, space, data.task
        self._loss = task.loss or nn.functional.cross_entropy
        self._metrics = task.metrics if task.metrics is not None or task.loss else {"accuracy": _accuracy}
        with space:
            rng = self._seat.streams.get("initial model", index=self._seat.index)
            self._model = new_model("task", task.model, rng).to(data.hardware)
            self.initial = arrays_of(self._model, distinct=True)
        self.layout = layout_of(self._model, self.initial)

    def _load(self, arrays: Arrays) -> None:
        state = self._model.state_dict()
        for name, array in arrays.items():
            state[name].copy_(torch.from_numpy(np.require(array, requirements="W")))

    @property
    def initial_loss(self) -> float:
        """See `Learner`."""
        return self._scores(self.initial, {})["loss"]

    def check_training(self) -> int:
        """See `Learner`."""
        data = self._data
        with self._space, blamed("task: a trial step"), seeded(np.random.default_rng(0)):
            inputs, targets = data.read(data.task.train, data.shares[0][:2], np.random.default_rng(0))
            self._model.train()
            self._loss(self._model(inputs), targets).backward()  # type: ignore[no-untyped-call]
            self._model.zero_grad()
        return sum(map(len, data.shares)) * inputs[0].nbytes

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """See `Learner`."""
        group, streams, model = self._seat.group, self._seat.streams, self._model
        number = self._seat.first_device + device
        with self._space, seeded(streams.get("training", server_round, number)):
            inputs, targets = self._data.local(device)
            self._load(arrays)
            model.train()
            for batch in batches(group, len(targets), streams, server_round, number):
                self._loss(model(inputs[batch]), targets[batch]).backward()  # type: ignore[no-untyped-call]
                with torch.no_grad():
                    for parameter in model.parameters():
                        if parameter.grad is not None:
                            parameter.sub_(parameter.grad, alpha=group.rate)
                model.zero_grad()
            return arrays_of(model, distinct=True), len(targets)

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """See `Learner`."""
        return self._scores(arrays, self._metrics or {})

    def _scores(self, arrays: Arrays, metrics: Mapping[str, Function]) -> dict[str, float]:
        rng = self._seat.streams.get("evaluation", index=self._seat.index)
        with self._space, torch.no_grad(), seeded(rng):
            inputs, targets = self._data.test
            self._load(arrays)
            self._model.eval()
            outputs = torch.cat([self._model(part) for part in torch.split(inputs, _EVALUATION_BATCH)])
            functions = {"loss": self._loss, **metrics}
            return {name: float(function(outputs, targets)) for name, function in functions.items()}
