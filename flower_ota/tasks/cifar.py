"""Loading CIFAR-10 (Krizhevsky, 2009) from its Python version, its binary version, or folders of PNG files.

The Python version is the one that torchvision downloads. It is fetched if none of the three is there.
"""

import functools
import logging
import pickle
import socket
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from flower_ota.channel.arrays import AnyArray, IntArray, Vector
from flower_ota.channel.checks import InputError

logger = logging.getLogger("flower_ota")

CIFAR, SHAPE, MEGABYTES = "cifar10", (3, 32, 32), 170
_PIXELS, _CLASSES, _SILENCE_SECONDS = 3 * 32 * 32, 10, 30
_PYTHON, _BINARY = "cifar-10-batches-py", "cifar-10-batches-bin"
# These are the mean and the standard deviation of each colour's training pixels, scaled to [0, 1].
_MEAN, _STD = (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)


def standardise(rows: AnyArray) -> Vector:
    """Return rows of pixel bytes as inputs with zero mean and unit variance in each colour."""
    inputs: Vector = rows.astype(np.float32)
    inputs -= np.repeat(255 * np.array(_MEAN, np.float32), _PIXELS // 3)
    inputs /= np.repeat(255 * np.array(_STD, np.float32), _PIXELS // 3)
    return inputs


class _ArraysOnly(pickle.Unpickler):
    """An unpickler for the Python version's files, which lets them build arrays but run no other code."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "numpy" or name not in ("_reconstruct", "ndarray", "dtype"):
            raise pickle.UnpicklingError(f"it calls {module}.{name}")
        return np.zeros(0).__reduce__()[0] if name == "_reconstruct" else getattr(np, name)


def _batch(file: Path) -> tuple[AnyArray, AnyArray]:
    if file.suffix == ".bin":
        records = np.fromfile(file, np.uint8).reshape(-1, 1 + _PIXELS)
        return records[:, 1:], records[:, 0]
    with file.open("rb") as stream:
        batch = _ArraysOnly(stream, encoding="latin1").load()
    return batch["data"], np.array(batch["labels"])


def _from_batches(folder: Path, train: bool) -> tuple[AnyArray, IntArray]:
    names = [f"data_batch_{number}" for number in range(1, 6)] if train else ["test_batch"]
    parts = []
    for file in (folder / (f"{name}.bin" if folder.name == _BINARY else name) for name in names):
        try:
            rows, labels = _batch(file)
            if (
                rows.shape != (len(labels), _PIXELS)
                or rows.dtype != np.uint8
                or not 0 <= labels.min() <= labels.max() < _CLASSES
            ):
                raise ValueError("its images or labels have the wrong shape, type or range")
        except (
            OSError,
            ValueError,
            EOFError,
            KeyError,
            TypeError,
            AttributeError,
            pickle.UnpicklingError,
        ) as error:
            raise InputError(f"{file}: it is not a batch of CIFAR-10 ({error}). Replace it.") from None
        parts.append((rows, labels))
    return np.concatenate([rows for rows, _ in parts]), np.concatenate(
        [labels for _, labels in parts]
    ).astype(np.int64)


def _from_pictures(folder: Path) -> tuple[AnyArray, IntArray]:
    """Read PNG files from one subfolder for each class, as torchvision's ImageFolder does."""
    from PIL import Image

    classes = sorted(each for each in folder.glob("*") if each.is_dir())
    files = [(file, label) for label, each in enumerate(classes) for file in sorted(each.glob("*.png"))]
    if len(classes) != _CLASSES or not files:
        raise InputError(
            f"{folder}: it has {len(classes)} folders and {len(files)} PNG files. Give ten classes, each as "
            "a folder of PNG files."
        )
    rows = np.empty((len(files), _PIXELS), np.uint8)
    for row, (file, _) in zip(rows, files, strict=True):
        try:
            with Image.open(file) as picture:
                row[:] = np.asarray(picture.convert("RGB")).transpose(2, 0, 1).ravel()
        except (OSError, ValueError):
            raise InputError(f"{file}: it is not a picture of 32 × 32 pixels. Replace it.") from None
    return rows, np.array([label for _, label in files], np.int64)


def _download(folder: Path) -> None:
    """Download CIFAR-10 with torchvision, and move it into `folder` only once it is complete."""
    from torchvision.datasets import CIFAR10

    timeout = socket.getdefaulttimeout()
    try:
        socket.setdefaulttimeout(_SILENCE_SECONDS)
        folder.mkdir(parents=True, exist_ok=True)
        with (
            FileLock(folder / ".cifar.lock"),
            tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as scratch,
        ):
            if not (folder / _PYTHON).is_dir():
                logger.warning("Downloading CIFAR-10 (%d MB) to %s", MEGABYTES, folder)
                CIFAR10(scratch, download=True)
                Path(scratch, _PYTHON).replace(folder / _PYTHON)
    except Exception as error:
        raise InputError(
            f"{folder}: CIFAR-10 is missing, and its download failed ({error}). Put {_PYTHON}, {_BINARY} or "
            f"{CIFAR}/train and {CIFAR}/test there, or name another folder with data_dir or FLOWER_OTA_DATA."
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)


@functools.lru_cache(maxsize=2)
def load_cifar(folder: Path, train: bool) -> tuple[AnyArray, IntArray]:
    """Return the images as rows of 3,072 bytes, one colour after another, and their labels from 0 to 9."""
    for batches in (parent / name for parent in (folder, folder / CIFAR) for name in (_PYTHON, _BINARY)):
        if batches.is_dir():
            return _from_batches(batches, train)
    if (folder / CIFAR / "train").is_dir():
        return _from_pictures(folder / CIFAR / ("train" if train else "test"))
    _download(folder)
    return _from_batches(folder / _PYTHON, train)
