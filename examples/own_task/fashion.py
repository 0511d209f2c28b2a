"""A convolutional network on Fashion-MNIST, with random shifts and flips."""

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, TensorDataset
from torchvision import transforms

from flower_ota import Task, image_data


class Augmented(Dataset):
    def __init__(self, data: TensorDataset) -> None:
        self.data = data
        self.transform = transforms.Compose(
            [transforms.RandomCrop(28, padding=1), transforms.RandomHorizontalFlip()]
        )

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        image, label = self.data[index]
        return self.transform(image), label


def make_model() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3), nn.MaxPool2d(2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 5 * 5, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def images(train: bool) -> TensorDataset:
    pixels, labels = image_data("fashion-mnist", train)
    return TensorDataset(torch.tensor(pixels)[:, None] / 255, torch.tensor(labels))


def task() -> Task:
    return Task(make_model, Augmented(images(train=True)), images(train=False))
