"""What a device sends: its normalised symbols over the air, and a short report on the side channel."""

import math
from dataclasses import dataclass, field

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.schedule.senders import Signal
from flower_ota.strategies.layout import Arrays

_BLOCK = 1 << 16
_ONES = np.ones(_BLOCK, np.float32)


@dataclass(frozen=True)
class Upload(Signal):
    """One device's round. All but `symbols` takes the error-free side channel, like the buffers in `side`."""

    side: Arrays = field(default_factory=dict)

    @property
    def side_channel_scalars(self) -> int:
        """The real numbers on the side channel: mean, standard deviation, examples, buffers and sketch."""
        return (
            3
            + sum(array.size for array in self.side.values())
            + (0 if self.sketch is None else self.sketch.size)
        )

    @property
    def is_finite(self) -> bool:
        """Whether it holds no NaN and no infinity."""
        reports = [*self.side.values(), *([] if self.sketch is None else [self.sketch])]
        numbers = (self.mean, self.std, energy(self.symbols))
        return all(map(math.isfinite, numbers)) and all(np.isfinite(array).all() for array in reports)


def _blocks(vector: Vector) -> list[Vector]:
    """Cut a vector so short that single precision adds each part up accurately."""
    return [vector[start : start + _BLOCK] for start in range(0, len(vector), _BLOCK)]


def inner(first: Vector, second: Vector) -> float:
    """Return Σxy, added up in double precision block by block."""
    return sum([float(np.vdot(*parts)) for parts in zip(_blocks(first), _blocks(second), strict=True)])


def energy(vector: Vector) -> float:
    """Return Σx²."""
    return sum([float(np.vdot(part, part)) for part in _blocks(vector)])


def _total(vector: Vector) -> float:
    return sum([float(np.vdot(part, _ONES[: len(part)])) for part in _blocks(vector)])


def normalise(vector: Vector) -> tuple[float, float]:
    """Give `vector` zero mean and unit variance in place, and return the mean and ν that it had."""
    mean = np.float32(_total(vector) / len(vector))
    vector -= mean
    std = math.sqrt(energy(vector) / len(vector))
    if std < abs(mean):  # the sum's rounding could be a real part of what is left, so take it out too
        rest = np.float32(vector.mean(dtype=np.float64))
        vector -= rest
        mean, std = mean + rest, math.sqrt(energy(vector) / len(vector))
    vector *= np.float32(1 / std if std > 0 else 0)
    return float(mean), std
