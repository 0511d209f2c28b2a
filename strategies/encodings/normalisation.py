"""The paper's normalisation s = (θ − θ̄)/ν, and sums that stay accurate over millions of float32 entries."""

import math

import numpy as np

from flower_ota.channel.arrays import Vector

# Single precision adds up this many entries accurately. The parts' sums are added in double precision.
_PART_LENGTH = 1 << 16
_ONES = np.ones(_PART_LENGTH, np.float32)


def _parts(vector: Vector) -> list[Vector]:
    return [vector[start : start + _PART_LENGTH] for start in range(0, len(vector), _PART_LENGTH)]


def inner_product(first: Vector, second: Vector) -> float:
    """Return Σxy."""
    return sum([float(np.vdot(*parts)) for parts in zip(_parts(first), _parts(second), strict=True)])


def energy(vector: Vector) -> float:
    """Return Σx²."""
    return sum([float(np.vdot(part, part)) for part in _parts(vector)])


def normalise(vector: Vector) -> tuple[float, float]:
    """Give `vector` zero mean and unit variance in place, and return the mean θ̄ and the ν that it had.

    A vector whose entries are all equal becomes zeros, with ν = 0.
    """
    total = sum([float(np.vdot(part, _ONES[: len(part)])) for part in _parts(vector)])
    mean = np.float32(total / len(vector))
    vector -= mean
    std = math.sqrt(energy(vector) / len(vector))
    if std < abs(mean):
        # The mean's rounding error could be a real part of what is left, so that is taken out too.
        remainder = np.float32(vector.mean(dtype=np.float64))
        vector -= remainder
        mean += remainder
        std = math.sqrt(energy(vector) / len(vector))
    vector *= np.float32(1 / std if std > 0 else 0)
    return float(mean), std
