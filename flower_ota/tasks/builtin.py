"""The built-in tasks' data, behind one interface."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray, Vector
from flower_ota.tasks import cifar
from flower_ota.tasks.image_sets import CLASSES, IMAGE_SETS, SIDE
from flower_ota.tasks.images import load_images

HIDDEN = 60

# Features and classes of the data that ships in scikit-learn.
_SMALL_SHAPES = {"digits": (64, 10), "wine": (13, 3), "breast-cancer": (30, 2)}


@dataclass(frozen=True)
class Samples:
    """Stored rows and their labels. `prepare` turns rows into the network's inputs."""

    rows: AnyArray
    labels: IntArray
    prepare: Callable[[AnyArray], Vector]


def image_shape(task: str) -> tuple[int, int, int]:
    """Return an image task's colours, rows and columns."""
    return cifar.SHAPE if task == cifar.CIFAR else (1, SIDE, SIDE)


def layer_sizes(task: str) -> tuple[int, int, int]:
    """Return the inputs, hidden neurons and classes of a task's network."""
    features, classes = _SMALL_SHAPES.get(task, (math.prod(image_shape(task)), CLASSES))
    return features, HIDDEN, classes


def describe_tasks() -> dict[str, str]:
    """Return each built-in task's network and the source of its data."""
    sources = {name: f"{each.name}, a download of {each.megabytes} MB" for name, each in IMAGE_SETS.items()}
    sources[cifar.CIFAR] = f"CIFAR-10, a download of {cifar.MEGABYTES} MB"
    sources |= dict.fromkeys(_SMALL_SHAPES, "data that ships in scikit-learn")
    networks = {
        name: f"{'-'.join(map(str, layer_sizes(name)))} tanh network on {text}"
        for name, text in sources.items()
    }
    return networks | {"gaussian": "Independent normal vectors, from which nothing is learnt"}


def load_samples(task: str, folder: Path, train: bool) -> Samples:
    """Return a task's training or test samples."""
    if task == cifar.CIFAR:
        return Samples(*cifar.load_cifar(folder, train), cifar.standardise)
    if task in IMAGE_SETS:
        return Samples(*load_images(task, folder, train), IMAGE_SETS[task].standardise)
    return _small_samples(task)[0 if train else 1]


@functools.lru_cache(maxsize=3)
def load_test_set(task: str, folder: Path) -> tuple[Vector, IntArray]:
    """Return a task's test inputs and labels."""
    samples = load_samples(task, folder, train=False)
    return samples.prepare(samples.rows), samples.labels


@functools.cache
def _small_samples(task: str) -> tuple[Samples, Samples]:
    """Hold every fourth sample out for testing, and standardise each feature by the training samples."""
    from sklearn import datasets  # it takes a second, which the image tasks need not pay

    rows, labels = getattr(datasets, f"load_{task.replace('-', '_')}")(return_X_y=True)
    test = np.arange(len(rows)) % 4 == 3
    spread = rows[~test].std(axis=0) if task != "digits" else rows[~test].std()
    inputs = ((rows - rows[~test].mean(axis=0)) / spread).astype(np.float32)
    return Samples(inputs[~test], labels[~test], np.asarray), Samples(inputs[test], labels[test], np.asarray)
