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


def batch_of_one(arrays: Arrays) -> Arrays:
    """Return one model's arrays as a batch, with a first axis of length 1."""
    return {name: np.asarray(array)[None] for name, array in arrays.items()}


@dataclass(frozen=True)
class Layout:
    """The shapes of a model's arrays by name, sorted by how each array reaches the server.

    Attributes:
        air: The trainable arrays, which go over the air. In this order, they make up the parameter vector θ
            of arXiv:2501.17874, Section II-A.
        side: The buffers, such as BatchNorm's statistics, which take the error-free side channel.
        frozen: The arrays that are not trained, and so are not sent.
        is_complex: Whether each two trainable entries are one complex number. Only `AirComp` has such models.
    """

    air: Mapping[str, tuple[int, ...]]
    side: Mapping[str, tuple[int, ...]]
    frozen: Mapping[str, tuple[int, ...]]
    is_complex: bool = False

    @classmethod
    def of(cls, arrays: Arrays, buffers: Collection[str] = (), frozen: Collection[str] = ()) -> "Layout":
        """Return the layout of a model's arrays, given the names of its `buffers` and `frozen` arrays.

        Arrays that are not floats, and BatchNorm's statistics, are buffers even when they are not listed.
        """
        air, side, unsent = {}, {}, {}
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                raise InputError(
                    f"model: '{name}' is complex, but symbols are real. Store it as two real arrays."
                )
            if name in buffers or array.dtype.kind != "f" or name.endswith(_RUNNING_STATISTICS):
                side[name] = array.shape
            elif name in frozen:
                unsent[name] = array.shape
            else:
                air[name] = array.shape
        if not any(math.prod(shape) for shape in air.values()):
            raise InputError(
                "model: it has no trainable parameters. Unfreeze a layer, or store them as floats."
            )
        return cls(air, side, unsent)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of all of the model's arrays, by name."""
        return {**self.air, **self.side, **self.frozen}

    @cached_property
    def length(self) -> int:
        """The number D of trainable entries, each of which takes one data slot in the paper's scheme."""
        return sum(math.prod(shape) for shape in self.air.values())

    def flatten(self, arrays: Arrays) -> Vector:
        """Return the trainable entries as a new vector θ in single precision, (D,)."""
        return np.concatenate([arrays[name].ravel() for name in self.air], dtype=np.float32)

    def flatten_batch(self, arrays: Arrays) -> Vector:
        """Return the trainable entries of n models, with arrays stacked as (n, ...), as new rows (n, D)."""
        rows = [arrays[name].reshape(len(arrays[name]), -1) for name in self.air]
        return np.concatenate(rows, axis=1, dtype=np.float32)

    def unflatten(self, vector: Vector, like: Arrays) -> Arrays:
        """Return the arrays of `like`, with the values of the trainable ones taken from `vector`, (D,)."""
        arrays = dict(like)
        start = 0
        for name, shape in self.air.items():
            stop = start + math.prod(shape)
            arrays[name] = vector[start:stop].reshape(shape).astype(like[name].dtype, copy=False)
            start = stop
        return arrays
