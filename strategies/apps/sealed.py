"""A stand-in within Flower's records, in the place of an array's bytes."""

import io
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from flower_ota.strategies import flower_private as private
from flower_ota.strategies.apps.summand import Summand


class SealedBytes:
    """It passes for bytes, but has no buffer from which wrong numbers could be read."""

    def __init__(self, summand: Summand, length: int) -> None:
        self.summand, self._length = summand, length

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return bytes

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
        summand = _summand_in(self.data)
        return super().numpy() if summand is None else summand


def _summand_in(tensor: Any) -> Any:
    return tensor.summand.copy() if type(tensor) is SealedBytes else None


private.intercept_tensors(_summand_in)


def sealed_array(array: Array, summand: Summand) -> Array:
    """Return an array like this one, which reads as the stand-in."""
    data: Any = SealedBytes(summand, len(array.data))
    return _SealedArray(array.dtype, array.shape, array.stype, data)


def unsealed_record(record: ArrayRecord) -> ArrayRecord:
    """Return a record with real bytes, for a strategy that passes an upload on as it is."""
    return ArrayRecord(
        {k: Array(each.dtype, each.shape, each.stype, bytes(each.data)) for k, each in record.items()}
    )
