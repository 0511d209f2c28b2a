"""The model and the data."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn


class Net(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def load_partition(partition: int, partitions: int, train: bool) -> tuple[Tensor, Tensor]:
    """Return the first three quarters of a partition for training, or the rest for testing."""
    pixels, digits = (torch.tensor(part[partition::partitions]) for part in load_digits(return_X_y=True))
    cut = len(digits) * 3 // 4
    rows = slice(cut) if train else slice(cut, None)
    return pixels[rows].float() / 8 - 0.6, digits[rows]
