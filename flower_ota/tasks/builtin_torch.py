"""The built-in tasks as PyTorch objects, for a GPU and for the architectures that `mlp.py` does not train."""

import functools
from collections import OrderedDict
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

from flower_ota.tasks.builtin import image_shape, layer_sizes, load_samples
from flower_ota.tasks.task import Task


def network(task: str, architecture: str) -> nn.Module:
    """Return a new model of the given architecture. It takes each sample as one flat row of features."""
    inputs, hidden, classes = layer_sizes(task)
    layers: dict[str, nn.Module]
    if architecture == "linear":
        layers = {"output": nn.Linear(inputs, classes)}
    elif architecture == "mlp":
        layers = {
            "hidden": nn.Linear(inputs, hidden),
            "tanh": nn.Tanh(),
            "output": nn.Linear(hidden, classes),
        }
    else:
        channels, side, _ = image_shape(task)
        layers = {
            "image": nn.Unflatten(1, (channels, side, side)),
            "first": _convolution(channels, 16),
            "second": _convolution(16, 32),
            "row": nn.Flatten(),
            "hidden": nn.Linear(32 * (side // 4) ** 2, 64),
            "relu": nn.ReLU(),
            "output": nn.Linear(64, classes),
        }
    return nn.Sequential(OrderedDict(layers))


def _convolution(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(2), nn.ReLU())


@functools.lru_cache(maxsize=3)
def _data(task: str, folder: Path) -> list[TensorDataset]:
    parts = (load_samples(task, folder, train) for train in (True, False))
    return [
        TensorDataset(torch.from_numpy(part.prepare(part.rows)), torch.tensor(part.labels)) for part in parts
    ]


def builtin_task(name: str, folder: Path, architecture: str = "mlp") -> Task:
    """Return a built-in task as a `Task`, with its data read from `folder`."""
    train, test = _data(name, folder)
    return Task(functools.partial(network, name, architecture), train, test)
