"""Training a `Task` with PyTorch, one device after another.

This serves users' tasks, and built-in tasks that run on a GPU or use another architecture than the paper's.
"""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.strategies.layout import Arrays
from flower_ota.tasks.batching import devices_in_cache, equal_batches
from flower_ota.tasks.partition import batches
from flower_ota.tasks.samples import Batch, read, size_in_bytes
from flower_ota.tasks.task_data import TaskData
from flower_ota.tasks.torch_models import ModelState, layout_of, new_model
from flower_ota.tasks.torch_scores import cross_entropy, scores
from flower_ota.usercode.calling import blamed, reseed, seeded

_CHECKED_SAMPLES = 32


class TorchLearner:
    """The `Learner` of a `Task`. It builds one model, and loads each device's weights into it in turn.

    Args:
        data: The task and the devices' samples.
        modules: The context manager inside which the task's code must run, so that it finds its own modules.
    """

    learns = True

    def __init__(self, data: TaskData, modules: AbstractContextManager[None]) -> None:
        task = data.task
        self.data = data
        self._place = data.place
        self.modules = modules
        self._loss = task.loss or cross_entropy
        self._optimizer = task.optimizer
        for key in ("momentum", "weight_decay") if task.optimizer else ():
            if getattr(self._place.group, key):
                raise InputError(
                    f"{key}: the task's own optimizer wins over it. Set it in that optimizer, and leave this "
                    "key out."
                )
        with modules:
            rng = self._place.streams.get("initial model", index=self._place.index)
            self._model = new_model("task", task.model, rng).to(data.hardware)
            self._state = ModelState(self._model)
        self.initial = self._state.initial
        self._trained = [each for each in self._model.parameters() if each.requires_grad]
        if any(each.dtype == torch.float64 for each in self._trained):
            data.precision = torch.float64
        self._is_training = False
        self.layout = layout_of(self._model, self.initial)

    def _takes(self, *arguments: Any, **keywords: Any) -> bool:
        """Tell whether the signature of the model's `forward` accepts these arguments."""
        try:
            inspect.signature(self._model.forward).bind(*arguments, **keywords)
        except (TypeError, ValueError):
            return False
        return True

    def _arguments(self, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the positional and the keyword arguments with which the model's `forward` takes `inputs`.

        Several inputs are passed by name or in order if `forward` accepts that, and otherwise as one
        argument.
        """
        if isinstance(inputs, Mapping):
            if self._takes(**inputs):
                return (), dict(inputs)
            if self.data.task.inputs is not None and self._takes(*inputs.values()):
                return tuple(inputs.values()), {}
        if type(inputs) in (tuple, list) and self._takes(*inputs):
            return tuple(inputs), {}
        return (inputs,), {}

    def _forward(self, inputs: Any) -> Any:
        arguments, keywords = self._arguments(inputs)
        return self._model(*arguments, **keywords)

    def _start_training(self) -> None:
        if not self._is_training:
            self._model.train()
        self._is_training = True

    def _steps(self, steps: Iterable[Batch], rate: float) -> None:
        """Train the model in place, with one step on each minibatch at the learning rate `rate`."""
        self._start_training()
        group = self._place.group
        trained = self._trained
        optimizer = None
        if self._optimizer is not None:
            if not hasattr(optimizer := self._optimizer(list(trained), rate), "step"):
                raise InputError("task: its optimizer must return a torch.optim.Optimizer.")
        elif group.momentum or group.weight_decay:
            optimizer = torch.optim.SGD(trained, rate, group.momentum, weight_decay=group.weight_decay)
        for batch in steps:

            def gradient(batch: Batch = batch) -> Any:
                for parameter in trained:
                    parameter.grad = None
                loss: Tensor = self._loss(self._forward(batch.inputs), batch.targets)
                loss.backward()  # type: ignore[no-untyped-call]
                return loss

            if optimizer is not None:
                optimizer.step(gradient)
                continue
            # Plain SGD is done by hand, because the first use of an optimiser costs seconds of imports.
            gradient()
            with torch.no_grad():
                for parameter in trained:
                    if parameter.grad is not None:
                        parameter.sub_(parameter.grad, alpha=rate)

    def check_training(self) -> int:
        """Try one training step, and return an estimate of the bytes that the devices' inputs take."""
        data = self.data
        with self.modules, blamed("task: a trial step"), seeded(np.random.default_rng(0)):
            if self._place.group.label_flippers:
                data.batch(0, np.arange(1))  # This refuses targets that are not class labels.
            some = data.shares[0][:_CHECKED_SAMPLES]
            batch = data.placed(read(data.task, data.source(0), some))
            self._steps([batch], self._place.group.rate)
        return sum(map(len, data.shares)) * size_in_bytes(batch.inputs) // len(some)

    def batches(self, devices: IntArray) -> list[IntArray]:
        """Return batches whose models stay in the processor's cache, so that they are encoded together."""
        return equal_batches(devices, np.ones_like(devices), devices_in_cache(self.layout.length))

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Train the devices of a batch one after another."""
        rate = self._place.group.rate_in(server_round)
        models = {
            name: np.empty((len(devices), *each.shape), each.dtype) for name, each in self.initial.items()
        }
        with self.modules:
            for row, device in enumerate(devices.tolist()):
                self._reseed(device, server_round)
                self._state.load(arrays)
                self._steps(self._batches_of(device, server_round, local_steps), rate)
                self._state.store(models, row)
        return models, self.data.sizes[devices].astype(float)

    def _reseed(self, device: int, server_round: int) -> None:
        """Seed the generators from which dropout and random transforms draw, for one device and round."""
        reseed(self._place.streams.get("training", server_round, self._place.first_device + device))

    def _batches_of(self, device: int, server_round: int, local_steps: int | None) -> Iterator[Batch]:
        """Yield a device's samples for each of its local steps."""
        place = self._place.with_local_steps(local_steps)
        size = len(self.data.shares[device])
        for rows in batches(place.group, size, place.streams, server_round, place.first_device + device):
            yield self.data.batch(device, rows)

    @property
    def sizes(self) -> IntArray:
        """Each device's number of samples."""
        return self.data.sizes

    @property
    def initial_loss(self) -> float:
        """The test loss of the initial model."""
        return self.evaluate(self.initial, only_loss=True)["loss"]

    def evaluate(self, arrays: Arrays, only_loss: bool = False) -> dict[str, float]:
        """Return a model's `loss` on the test data and, unless `only_loss` is set, the task's metrics."""
        rng = self._place.streams.get("evaluation", index=self._place.index)
        with self.modules, torch.no_grad(), seeded(rng):
            self._state.load(arrays)
            self._model.eval()
            self._is_training = False
            return scores(self.data, self._forward, only_loss)
