"""Reading the built-in image data sets from the data folder, and downloading them when they are missing."""

import functools
import os
from pathlib import Path

import numpy as np
import platformdirs

from flower_ota.channel.arrays import AnyArray, IntArray
from flower_ota.channel.checks import InputError, choice
from flower_ota.tasks import cifar
from flower_ota.tasks.idx import read_idx
from flower_ota.tasks.image_sets import CLASSES, IMAGE_SETS, SIDE, find_file


def data_folder(data_dir: str | None) -> Path:
    """Return the data folder: the config's `data_dir`, or else FLOWER_OTA_DATA, or else the user's cache."""
    named = data_dir or os.environ.get("FLOWER_OTA_DATA")
    return Path(named).expanduser().resolve() if named else platformdirs.user_cache_path("flower-ota")


def image_data(name: str, train: bool = True) -> tuple[AnyArray, IntArray]:
    """Return the images and labels of a built-in image data set, for use in a task of your own.

    The files are read from the folder that the environment variable FLOWER_OTA_DATA names, or else from the
    user's cache folder, and are downloaded if they are missing. A config's `data_dir` does not apply here.

    Args:
        name: `mnist`, `fashion-mnist`, `emnist-letters` or `cifar10`. Of EMNIST's letters, only the ten from
            A to J are kept.
        train: True for the training set, and False for the test set.

    Returns:
        The images and their labels, as new arrays. The images are uint8 pixels from 0 to 255, of the shape
            (count, 28, 28), or (count, 3, 32, 32) for CIFAR-10. The labels run from 0 to 9, (count,).

    Raises:
        InputError: If the name is unknown, a file is damaged, or the download fails.
    """
    if choice("image_data", name, (*IMAGE_SETS, cifar.CIFAR)) == cifar.CIFAR:
        rows, labels = cifar.load_cifar(data_folder(None), train)
        return rows.reshape(-1, *cifar.SHAPE).copy(), labels.copy()
    rows, labels = load_images(choice("image_data", name, IMAGE_SETS), data_folder(None), train)
    return rows.reshape(-1, SIDE, SIDE).copy(), labels.copy()


@functools.lru_cache(maxsize=6)
def load_images(task: str, folder: Path, train: bool) -> tuple[AnyArray, IntArray]:
    """Return upright images as rows of 784 bytes, and labels from 0 to 9. Missing files are downloaded."""
    source = IMAGE_SETS[task]
    raw = folder / source.name / "raw"
    if not all(find_file(raw, name) for name in source.files(train)):
        # The download module imports torchvision, which takes seconds.
        from flower_ota.tasks.download import download

        download(source, raw)
    image_file, label_file = (find_file(raw, name) or raw / name for name in source.files(train))
    images, labels = read_idx(image_file, (SIDE, SIDE)), read_idx(label_file, ()).astype(np.int64)
    if len(images) != len(labels):
        raise InputError(
            f"{label_file}: it has {len(labels)} labels for {len(images)} images. Replace both files."
        )
    if source.name == "EMNIST":  # EMNIST stores its images transposed, and gives the letter A the label 1.
        kept = labels <= CLASSES
        images, labels = images[kept].transpose(0, 2, 1), labels[kept] - 1
    if not len(labels) or labels.min() < 0 or labels.max() >= CLASSES:
        raise InputError(f"{label_file}: these are not the labels of {task}. Replace the file.")
    return images.reshape(len(images), -1), labels
