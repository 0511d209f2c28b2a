"""Which of a model's arrays go over the air, and how they become one vector."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray, Vector
from flower_ota.channel.checks import InputError

Arrays = dict[str, AnyArray]

_RUNNING_STATISTICS = ("running_mean", "running_var")


@dataclass(frozen=True)
class Layout:
    """The shapes of the trainable arrays (`air`), of the buffers (`side`), and of those that are `frozen`."""

    air: Mapping[str, tuple[int, ...]]
    side: Mapping[str, tuple[int, ...]]
    frozen: Mapping[str, tuple[int, ...]]

    @classmethod
    def of(cls, arrays: Arrays, buffers: Collection[str] = (), frozen: Collection[str] = ()) -> "Layout":
        """Sort a model's arrays. Integers and BatchNorm statistics are buffers even when not listed."""
        air, side = {}, {}
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                raise InputError(
                    f"model: '{name}' is complex, but symbols are real. Store it as two real arrays."
                )
            if name in buffers or array.dtype.kind != "f" or name.endswith(_RUNNING_STATISTICS):
                side[name] = array.shape
            elif name not in frozen:
                air[name] = array.shape
        if not any(math.prod(shape) for shape in air.values()):
            raise InputError(
                "model: it has no trainable parameters. Unfreeze a layer, or store them as floats."
            )
        return cls(air, side, {name: each.shape for name, each in arrays.items() if name not in air | side})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of all arrays."""
        return {**self.air, **self.side, **self.frozen}

    @cached_property
    def length(self) -> int:
        """D, the number of slots that the model takes."""
        return sum(math.prod(shape) for shape in self.air.values())

    def flatten(self, arrays: Arrays) -> Vector:
        """Return a new vector of the trainable entries."""
        return np.concatenate([arrays[name].ravel() for name in self.air], dtype=np.float32)

    def unflatten(self, vector: Vector, like: Arrays) -> Arrays:
        """Return `like` with its trainable arrays taken from `vector`."""
        arrays, start = dict(like), 0
        for name, shape in self.air.items():
            stop = start + math.prod(shape)
            arrays[name] = vector[start:stop].reshape(shape).astype(like[name].dtype, copy=False)
            start = stop
        return arrays
