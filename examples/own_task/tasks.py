"""Two tasks of your own: a CNN with BatchNorm, dropout and a frozen layer, and a regression."""

import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from flower_ota import Task


def split(inputs: Tensor, targets: Tensor) -> tuple[TensorDataset, TensorDataset]:
    test = torch.arange(len(targets)) % 4 == 0
    return TensorDataset(inputs[~test], targets[~test]), TensorDataset(inputs[test], targets[test])


def make_cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1).requires_grad_(False),  # frozen, so it is never sent
        nn.ReLU(),
        nn.Conv2d(8, 8, 3),
        nn.BatchNorm2d(8),  # its running statistics take the side channel
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.2),
        nn.Linear(8 * 6 * 6, 10),
    )


def cnn() -> Task:
    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 8 - 0.6, dtype=torch.float32).reshape(-1, 1, 8, 8)
    return Task(make_cnn, *split(images, torch.tensor(digits)))


def regression() -> Task:
    inputs, targets = (torch.tensor(part, dtype=torch.float32) for part in load_diabetes(return_X_y=True))
    train, test = split(inputs / inputs.std(), ((targets - targets.mean()) / targets.std())[:, None])
    return Task(
        model=lambda: nn.Linear(10, 1),
        train=train,
        test=test,
        loss=nn.functional.mse_loss,
        metrics={"mae": nn.functional.l1_loss},
    )
