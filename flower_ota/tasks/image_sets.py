"""The file names and the pixel statistics of the paper's three image data sets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flower_ota.channel.arrays import AnyArray, Vector

CLASSES, SIDE = 10, 28


@dataclass(frozen=True)
class ImageSet:
    """One image data set, stored in the layout that torchvision uses.

    Attributes:
        name: The name of torchvision's class for it, which is also the name of its folder.
        prefixes: How the names of its training files and of its test files begin.
        megabytes: The size of its download.
        mean: The mean of its training pixels, scaled to [0, 1].
        std: The standard deviation of those pixels.
    """

    name: str
    prefixes: tuple[str, str]
    megabytes: int
    mean: float
    std: float

    def files(self, train: bool) -> tuple[str, str]:
        """Return the names of the file of images and the file of labels, without `.gz`."""
        prefix = self.prefixes[0 if train else 1]
        return f"{prefix}-images-idx3-ubyte", f"{prefix}-labels-idx1-ubyte"

    def standardise(self, pixels: AnyArray) -> Vector:
        """Return pixel bytes as inputs with zero mean and unit variance."""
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


def find_file(raw: Path, name: str) -> Path | None:
    """Return the plain or gzipped file of this name in the folder, if there is one."""
    return next((path for path in (raw / name, raw / f"{name}.gz") if path.is_file()), None)
