"""The paper's three image data sets, from the data folder."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import platformdirs

from flower_ota.channel.arrays import AnyArray, IntArray, Vector
from flower_ota.channel.checks import InputError
from flower_ota.tasks.idx import read_idx

CLASSES, SIDE = 10, 28


@dataclass(frozen=True)
class ImageSet:
    """A data set in torchvision's layout. `mean` and `std` are those of its training pixels in [0, 1]."""

    name: str
    prefixes: tuple[str, str]
    megabytes: int
    mean: float
    std: float

    def files(self, train: bool) -> tuple[str, str]:
        """Return the names of the images and the labels, without `.gz`."""
        prefix = self.prefixes[0 if train else 1]
        return f"{prefix}-images-idx3-ubyte", f"{prefix}-labels-idx1-ubyte"

    def standardise(self, pixels: AnyArray) -> Vector:
        """Return bytes as inputs of zero mean and unit variance."""
        inputs: Vector = pixels.astype(np.float32)
        inputs -= np.float32(255 * self.mean)
        inputs *= np.float32(1 / (255 * self.std))
        return inputs


IMAGE_SETS = {
    "fashion-mnist": ImageSet("FashionMNIST", ("train", "t10k"), 31, 0.2860, 0.3530),
    "mnist": ImageSet("MNIST", ("train", "t10k"), 12, 0.1307, 0.3081),
    "emnist-letters": ImageSet(
        "EMNIST", ("emnist-letters-train", "emnist-letters-test"), 562, 0.1722, 0.3309
    ),
}


def data_folder(data_dir: str | None) -> Path:
    """Return the config's data folder, else FLOWER_OTA_DATA, else the user's cache folder."""
    named = data_dir or os.environ.get("FLOWER_OTA_DATA")
    return Path(named).expanduser().resolve() if named else platformdirs.user_cache_path("flower-ota")


def find_file(raw: Path, name: str) -> Path | None:
    """Return the plain or gzipped file of this name in the folder, if there is one."""
    return next((path for path in (raw / name, raw / f"{name}.gz") if path.is_file()), None)


@functools.lru_cache(maxsize=6)
def load_images(task: str, folder: Path, train: bool) -> tuple[AnyArray, IntArray]:
    """Return upright images as rows of 784 bytes, and labels from 0 to 9. Missing files are downloaded."""
    source = IMAGE_SETS[task]
    raw = folder / source.name / "raw"
    if not all(find_file(raw, name) for name in source.files(train)):
        from flower_ota.tasks.download import download  # it imports torchvision, which takes seconds

        download(source, raw)
    image_file, label_file = (find_file(raw, name) or raw / name for name in source.files(train))
    images, labels = read_idx(image_file, (SIDE, SIDE)), read_idx(label_file, ()).astype(np.int64)
    if len(images) != len(labels):
        raise InputError(
            f"{label_file}: it has {len(labels)} labels for {len(images)} images. Replace both files."
        )
    if source.name == "EMNIST":  # stored transposed, with A as label 1
        kept = labels <= CLASSES
        images, labels = images[kept].transpose(0, 2, 1), labels[kept] - 1
    if not len(labels) or labels.min() < 0 or labels.max() >= CLASSES:
        raise InputError(f"{label_file}: these are not the labels of {task}. Replace the file.")
    return images.reshape(len(images), -1), labels
