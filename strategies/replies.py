"""The arrays of one round's training replies: kept from the strategy, and turned into uploads."""

import contextlib
import io
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from flwr.compat.common import parameter

from flower_ota.channel.checks import InputError
from flower_ota.strategies.encodings.upload import Upload
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.strategies.records import array_name, arrays_in, copy_of
from flower_ota.strategies.summand import Summand, Superposition, Weights
from flower_ota.strategies.uplink import Uplink


class _SealedBytes(bytes):
    """Takes the place of an array's bytes, and is as long."""

    summand: Summand

    def __reduce_ex__(self, protocol: Any) -> Any:
        return bytes, (unsealed(self),)

    def __deepcopy__(self, memo: Any) -> "_SealedBytes":
        return self


class _SealedArray(Array):
    def numpy(self) -> Any:
        return _read(self.data)


_flowers_reader = parameter.bytes_to_ndarray


def _read(tensor: bytes) -> Any:
    return tensor.summand.copy() if isinstance(tensor, _SealedBytes) else _flowers_reader(tensor)


# The older API hands a strategy only bytes, and this is the one place where they are read.
parameter.bytes_to_ndarray = _read


def unsealed(tensor: bytes) -> bytes:
    """Return an array's real bytes, for a strategy that passes an upload on as it is."""
    if not isinstance(tensor, _SealedBytes):
        return tensor
    file = io.BytesIO()
    np.save(file, tensor.summand.value())
    return file.getvalue()


def unsealed_record(record: ArrayRecord) -> ArrayRecord:
    """Return `unsealed` for each array of a record."""
    return ArrayRecord(
        {k: Array(each.dtype, each.shape, each.stype, unsealed(each.data)) for k, each in record.items()}
    )


def _positional_buffers(arrays: Arrays) -> list[str]:
    """Find BatchNorm's statistics in a list without names: two vectors, and then a whole number."""
    triples = zip(*(itertools.islice(arrays.items(), start, None) for start in range(3)), strict=False)
    return [
        name
        for (first, mean), (second, variance), (_, count) in triples
        if first.isdigit() and mean.ndim == 1 and mean.shape == variance.shape
        if count.shape == () and count.dtype.kind == "i"
        for name in (first, second)
    ]


def layout_of_reply(arrays: Arrays, buffers: Collection[str] = (), frozen: Collection[str] = ()) -> Layout:
    """Return the layout for a model of which only the arrays are known."""
    return Layout.of(arrays, [*buffers, *_positional_buffers(arrays)], frozen)


def check_arrays(arrays: Arrays, expected: Mapping[str, tuple[int, ...]], whose: str) -> None:
    """Refuse a reply whose arrays are not those of `whose`, since none may be dropped."""
    for name in {**expected, **arrays}:
        shape = arrays[name].shape if name in arrays else None
        if shape != expected.get(name):
            found = f"has no '{name}'" if shape is None else f"has '{name}' of the shape {shape}"
            wanted = f"has {expected[name]}" if name in expected else "has no place for it"
            raise InputError(
                f"model: a training reply {found}, where {whose} {wanted}. All uploads must hold the same "
                "arrays."
            )


class Replies:
    """One round of one group, by sender. `sent` is the model that the devices were given.

    `place` makes the layout from the first reply; `transmit` sends the round, once the weights are known.
    """

    def __init__(
        self, sent: Arrays, place: Callable[[Arrays], Layout], transmit: Callable[[Weights], Arrays]
    ) -> None:
        self.arrays: dict[int, Arrays] = {}
        self._sent, self._place, self._round = sent, place, Superposition(transmit)

    def seal(self, sender: int, content: RecordDict) -> RecordDict:
        """Keep a reply's arrays, and return the reply with stand-ins for those that go over the air."""
        if any(
            isinstance(each.data, _SealedBytes)
            for record in content.array_records.values()
            for each in record.values()
        ):
            raise InputError("strategy: it is over the air already. Take out one of the two over_the_air.")
        arrays, content = arrays_in(content), copy_of(content)
        if not arrays:
            return content
        if self.arrays:
            check_arrays(arrays, {name: each.shape for name, each in self._first.items()}, "another")
        layout, self.arrays[sender] = self._place(arrays), arrays
        self._round.senders.add(sender)
        for key, record in content.array_records.items():
            for own_name, array in list(record.items()):
                if (name := array_name(content, key, own_name)) in layout.air:
                    data = _SealedBytes(len(array.data))
                    data.summand = Summand(self._round, name, arrays[name], {sender: 1.0})
                    record[own_name] = _SealedArray(array.dtype, array.shape, array.stype, data)
        return content

    @property
    def _first(self) -> Arrays:
        return next(iter(self.arrays.values()))

    def previous(self) -> Arrays:
        """Return what each array was before the round: by its name, else by its place, else zeros."""
        sent, first = self._sent, self._first
        by_end = {name.rpartition("/")[2]: array for name, array in reversed(sent.items())}
        same_order = [each.shape for each in sent.values()] == [each.shape for each in first.values()]
        by_place = dict(zip(first, sent.values(), strict=True)) if same_order else {}
        previous = {}
        for name, array in first.items():
            found = (known[name] for known in (sent, by_end, by_place) if name in known)
            before = next((each for each in found if each.shape == array.shape), np.zeros_like(array))
            previous[name] = before.astype(array.dtype, copy=False)
        return previous

    def uploads(
        self, weights: Weights, device_of: Callable[[int], int], uplink: Uplink, group: int, server_round: int
    ) -> list[Upload]:
        """Return the uploads of the scheduled senders that the strategy gives weight to."""
        downlink = uplink.downlink(group, server_round, self.previous())
        present = uplink.air.schedule(server_round).present
        return [
            uplink.encode(device_of(sender), self.arrays[sender], weight, downlink)
            for sender, weight in weights.items()
            if present[device_of(sender)]
        ]

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Say so if a strategy has stumbled over the stand-ins, which is no fault of its own."""
        try:
            yield
        except (TypeError, ValueError, RuntimeError) as error:
            if isinstance(error, InputError) or not any(
                word in str(error) for word in ("Summand", "pickled")
            ):
                raise
            self._round.refuse(
                f"it reads the uploads in a way that cannot be followed to their weighted sum ({error}). "
                "Call the base class's aggregation, or add the NumPy arrays up with + and *."
            )

    def close(self) -> None:
        """End the round, and raise what was refused in it."""
        self._round.close()
