"""Downloading MNIST, Fashion-MNIST or EMNIST, in such a way that a failure leaves no partial file behind."""

import logging
import socket
import tempfile
import zipfile
from pathlib import Path

from filelock import FileLock
from torchvision import datasets
from torchvision.datasets.utils import download_url

from flower_ota.channel.checks import InputError
from flower_ota.tasks.idx import read_idx
from flower_ota.tasks.image_sets import SIDE, ImageSet, find_file

logger = logging.getLogger("flower_ota")

_SILENCE_SECONDS = 30


def download(source: ImageSet, raw: Path) -> None:
    """Download a data set's missing files, check them, and only then move them into the folder `raw`."""
    shapes = {
        name: shape
        for train in (True, False)
        for name, shape in zip(source.files(train), ((SIDE, SIDE), ()), strict=True)
    }
    timeout = socket.getdefaulttimeout()
    try:
        socket.setdefaulttimeout(_SILENCE_SECONDS)
        raw.mkdir(parents=True, exist_ok=True)
        with FileLock(raw / ".lock"), tempfile.TemporaryDirectory(prefix=".download-", dir=raw) as scratch:
            missing = [name for name in shapes if not find_file(raw, name)]
            if missing:
                logger.warning("Downloading %s (%d MB) to %s", source.name, source.megabytes, raw)
                _fetch(source, [f"{name}.gz" for name in missing], Path(scratch))
            for name in missing:
                read_idx(Path(scratch) / f"{name}.gz", shapes[name])
            for name in missing:
                (Path(scratch) / f"{name}.gz").replace(raw / f"{name}.gz")
    except Exception as error:
        wanted = ", ".join(f"{name}.gz" for name in shapes if not find_file(raw, name))
        raise InputError(
            f"{raw}: {source.name} is missing, and its download failed ({error}). Put {wanted} in that "
            "folder, plain or gzipped, or name another data folder with data_dir or FLOWER_OTA_DATA."
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)


def _fetch(source: ImageSet, files: list[str], scratch: Path) -> None:
    """Download the files into `scratch` from torchvision's addresses, and verify their checksums."""
    published = getattr(datasets, source.name)
    # EMNIST is one archive of six data sets, of which only the letters are unpacked.
    if source.name == "EMNIST":
        download_url(published.url, scratch, "archive.zip", published.md5)
        with zipfile.ZipFile(scratch / "archive.zip") as archive:
            for name in files:
                (scratch / name).write_bytes(archive.read(f"gzip/{name}"))
        return
    for name in files:
        failures = []
        for mirror in published.mirrors:
            try:
                download_url(mirror + name, scratch, name, dict(published.resources)[name])
                break
            except (OSError, RuntimeError) as error:
                failures.append(f"{mirror}{name}: {error}")
        else:
            raise OSError("; ".join(failures))
