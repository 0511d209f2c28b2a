"""The paper's normalisation s = (θ − θ̄)/ν, and sums that stay accurate over millions of float32 entries."""

import math
from collections.abc import Sequence

import numpy as np

from flower_ota.channel.arrays import FloatArray, Vector

# Single precision adds up this many entries accurately. The parts' sums are added in double precision.
_PART_LENGTH = 1 << 16
_ONES = np.ones(_PART_LENGTH, np.float32)


def _parts(vectors: Vector) -> list[Vector]:
    """Cut the last axis into parts. A complex number counts as two real entries."""
    if np.iscomplexobj(vectors):
        vectors = np.ascontiguousarray(vectors).view(vectors.real.dtype)
    return [vectors[..., start : start + _PART_LENGTH] for start in range(0, vectors.shape[-1], _PART_LENGTH)]


def _row_products(first: Sequence[Vector], second: Sequence[Vector]) -> FloatArray:
    total = np.zeros(first[0].shape[:-1])
    for parts in zip(first, second, strict=True):
        total += np.vecdot(*parts)
    return total


def inner_product(first: Vector, second: Vector) -> float:
    """Return Σxy of two vectors."""
    return float(_row_products(_parts(first), _parts(second)))


def energy(vector: Vector) -> float:
    """Return Σx² of a vector."""
    return inner_product(vector, vector)


def energies(vectors: Vector) -> FloatArray:
    """Return Σx² of each row of (n, D)."""
    parts = _parts(vectors)
    return _row_products(parts, parts)


def normalise(vectors: Vector, symbols: Vector) -> tuple[FloatArray, FloatArray]:
    """Write each row of `vectors` (n, D) into `symbols` with zero mean and unit variance. Return θ̄ and ν.

    A row whose entries are all equal becomes zeros, with ν = 0. `vectors` is overwritten.
    """
    length = vectors.shape[1]
    parts = _parts(vectors)
    mean = (_row_products(parts, [_ONES[: part.shape[1]] for part in parts]) / length).astype(np.float32)
    vectors -= mean[:, None]
    std = np.sqrt(energies(vectors) / length)
    for row in np.flatnonzero(std < np.abs(mean)):
        # The mean's rounding error could be a real part of what is left, so that is taken out too.
        remainder = np.float32(vectors[row].mean(dtype=np.float64))
        vectors[row] -= remainder
        mean[row] += remainder
        std[row] = math.sqrt(energy(vectors[row]) / length)
    scale = 1 / np.where(std > 0, std, np.inf)
    np.multiply(vectors, scale.astype(np.float32)[:, None], out=symbols)
    return mean.astype(np.float64), std
