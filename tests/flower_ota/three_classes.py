"""A small PyTorch task, with true labels, shifted labels or no labels."""

import torch

from flower_ota import Task


def task(shift=0, regression=False):
    inputs = torch.randn(80, 5, generator=torch.Generator().manual_seed(0))
    labels = (inputs[:, :3].argmax(dim=1) + shift) % 3
    data = torch.utils.data.TensorDataset(inputs, inputs[:, :3] if regression else labels)
    return Task(lambda: torch.nn.Linear(5, 3), data, data)


def shifted():
    return task(shift=1)


def regression():
    return task(regression=True)
