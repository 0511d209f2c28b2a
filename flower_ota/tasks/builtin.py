"""The data and the network sizes of the built-in tasks, behind one interface for all data sets."""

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

# These are the numbers of features and of classes in the data sets that come with scikit-learn.
_SMALL_SHAPES = {"digits": (64, 10), "wine": (13, 3), "breast-cancer": (30, 2)}


@dataclass(frozen=True)
class Samples:
    """A data set as it is stored, with one row and one label for each sample.

    `prepare` turns some of the rows into the network's standardised inputs.
    """

    rows: AnyArray
    labels: IntArray
    prepare: Callable[[AnyArray], Vector]


def image_shape(task: str) -> tuple[int, int, int]:
    """Return the shape of an image task's images, as (colours, rows, columns)."""
    return cifar.SHAPE if task == cifar.CIFAR else (1, SIDE, SIDE)


def layer_sizes(task: str) -> tuple[int, int, int]:
    """Return the numbers of inputs, hidden neurons and classes of a task's network."""
    features, classes = _SMALL_SHAPES.get(task, (math.prod(image_shape(task)), CLASSES))
    return features, HIDDEN, classes


def describe_tasks() -> dict[str, str]:
    """Return a line for each built-in task that describes its network and the source of its data."""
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
    """Return the training and the test samples of a data set that comes with scikit-learn.

    Every fourth sample is held out for testing. The features are standardised with the training samples'
    statistics, and the pixels of `digits` share one standard deviation.
    """
    from sklearn import datasets  # This import takes a second, and the image tasks do not need it.

    rows, labels = getattr(datasets, f"load_{task.replace('-', '_')}")(return_X_y=True)
    test = np.arange(len(rows)) % 4 == 3
    spread = rows[~test].std(axis=0) if task != "digits" else rows[~test].std()
    inputs = ((rows - rows[~test].mean(axis=0)) / spread).astype(np.float32)
    return Samples(inputs[~test], labels[~test], np.asarray), Samples(inputs[test], labels[test], np.asarray)
