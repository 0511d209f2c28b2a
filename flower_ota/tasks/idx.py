"""Reading the IDX file format, in which MNIST, Fashion-MNIST and EMNIST are published."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flower_ota.channel.checks import InputError


def read_idx(path: Path, item_shape: tuple[int, ...]) -> NDArray[np.uint8]:
    """Return the items of a plain or gzipped IDX file of bytes, each of which must have `item_shape`."""

    def damaged(cause: str) -> InputError:
        return InputError(f"{path}: {cause}. Delete it to download it again, or put a whole copy there.")

    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise damaged("it is truncated or damaged, and does not unzip") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None
    if raw[:200].lstrip().startswith(b"<"):
        raise damaged("it is an HTML page, probably a server's error message, and not data")
    header = 8 + 4 * len(item_shape)
    if len(raw) < header or raw[:4] != bytes([0, 0, 8, 1 + len(item_shape)]):
        raise damaged("it is empty or not an IDX file of the right kind")
    shape = tuple(np.frombuffer(raw[4:header], ">u4").tolist())
    if shape[1:] != item_shape or not shape[0]:
        raise damaged(f"it holds the shape {shape}, not items of the shape {item_shape}")
    if len(raw) - header != math.prod(shape):
        raise damaged(
            f"it is truncated or padded: {len(raw) - header:,} bytes in place of {math.prod(shape):,}"
        )
    return np.frombuffer(raw, np.uint8, offset=header).reshape(shape)
