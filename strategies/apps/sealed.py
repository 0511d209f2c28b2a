"""A placeholder inside Flower's records, where an array's bytes would be."""

import io
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from flower_ota.strategies.apps.disguise import passes_for
from flower_ota.strategies.apps.summand import Summand


class SealedBytes:
    """The bytes of a `Summand`. To read them is to ask for its numbers."""

    __class__ = passes_for(bytes)

    def __init__(self, summand: Summand, length: int) -> None:
        self.summand = summand
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __bytes__(self) -> bytes:
        file = io.BytesIO()
        np.save(file, self.summand.value())
        return file.getvalue()

    def __getitem__(self, key: Any) -> Any:
        return bytes(self)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return bytes, (bytes(self),)

    def __deepcopy__(self, memo: Any) -> "SealedBytes":
        return self


class _SealedArray(Array):
    def numpy(self) -> Any:
        summand = summand_in(self.data)
        return super().numpy() if summand is None else summand


def summand_in(tensor: Any) -> Any:
    """Return a copy of the placeholder in sealed bytes, or None for real bytes."""
    return tensor.summand.copy() if type(tensor) is SealedBytes else None


def sealed_array(array: Array, summand: Summand) -> Array:
    """Return an array like this one, whose `numpy()` gives the placeholder."""
    data: Any = SealedBytes(summand, len(array.data))
    return _SealedArray(array.dtype, array.shape, array.stype, data)


def unsealed_record(record: ArrayRecord) -> ArrayRecord:
    """Return a record with real bytes, for a strategy that passes an upload on as it is."""
    return ArrayRecord(
        {name: Array(old.dtype, old.shape, old.stype, bytes(old.data)) for name, old in record.items()}
    )
