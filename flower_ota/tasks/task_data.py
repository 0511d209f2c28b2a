"""Loading a user's `Task`, and serving its samples to the devices and to the evaluation.

Samples are read once and kept in memory, unless reading them is random, as it is with data augmentation.
Random samples are read again each time that they are used.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.checks import Function, InputError
from flower_ota.tasks.partition import own_shares, partition
from flower_ota.tasks.samples import (
    Batch,
    batch_of,
    check_task,
    each_leaf,
    fetch,
    is_divided,
    leaves,
    read,
    size_in_bytes,
)
from flower_ota.tasks.task import GroupPlace, Task
from flower_ota.usercode.calling import Generators, blamed, seeded

TEST_BATCH, _KEPT_TEST_BYTES, _PROBED = 512, 200e6, 16


def load_task(reference: str, function: Function) -> Task:
    """Call a user's task function, under a fixed seed so that every process gets the same data."""
    with blamed(f"task: {reference}"), seeded(np.random.default_rng(0)):
        task = function()
    if not isinstance(task, Task):
        raise InputError(f"task: {reference} returns a {type(task).__name__}. Return a flower_ota.Task.")
    check_task(task)
    return task


def _are_equal(first: Batch, second: Batch) -> bool:
    return all(
        one.shape == other.shape and bool(torch.isclose(one, other, 0, 0, equal_nan=True).all())
        for one, other in zip(leaves(first), leaves(second), strict=True)
        if isinstance(one, Tensor)
    )


class _Kept:
    """Samples that are kept for later rounds, with a check of whether a model has changed them in place."""

    def __init__(self, samples: Any) -> None:
        self.samples = samples
        tensors = leaves(samples) if isinstance(samples, Batch) else []
        self._versions = [(each, each._version) for each in tensors if isinstance(each, Tensor)]

    @property
    def was_changed(self) -> bool:
        return any(tensor._version != version for tensor, version in self._versions)


class TaskData:
    """The training and test samples of one group's task in one job.

    Args:
        task: The task.
        place: The group and its random streams.
        hardware: The PyTorch device on which the model runs, such as `cpu`.

    Attributes:
        precision: The dtype to which samples in float64 are converted, so that they match the model.
    """

    def __init__(self, task: Task, place: GroupPlace, hardware: str) -> None:
        self.task, self.place, self.hardware = task, place, hardware
        self.precision = torch.float32
        self._local: dict[int, _Kept] = {}
        self._test: list[tuple[_Kept, Generators]] = []

    def placed(self, batch: Batch) -> Batch:
        """Return a batch on the model's hardware, with any float64 tensors in the model's precision."""
        if any(getattr(leaf, "dtype", None) == torch.float64 for leaf in leaves(batch)):
            batch = each_leaf(self._in_precision, batch)
        if self.hardware == "cpu":
            return batch
        moved: Batch = each_leaf(lambda leaf: leaf.to(self.hardware) if hasattr(leaf, "to") else leaf, batch)
        return moved

    def _in_precision(self, leaf: Any) -> Any:
        return leaf.to(self.precision) if getattr(leaf, "dtype", None) == torch.float64 else leaf

    def source(self, device: int) -> Any:
        """Return the data set from which a device takes its samples."""
        train: Any = self.task.train
        return train[device] if is_divided(train) else train

    @functools.cached_property
    def shares(self) -> list[IntArray]:
        """For each device, the indices of its samples in its `source`."""
        data: Any = self.task.train
        group, rng = self.place.group, self.place.streams.get("data", index=self.place.index)
        if is_divided(data):
            return own_shares(group, [len(each) for each in data], rng)

        refusal = (
            f"partition: {group.partition} needs one class label for each sample, and the task's targets are "
            "not such labels. Use iid."
        )
        return partition(group, len(data), lambda: self._labels_of(data, refusal), rng)

    def _labels_of(self, data: Any, refusal: str) -> IntArray:
        """Return the class label of each sample of a data set, or raise the `refusal` if it has none."""
        with seeded(np.random.default_rng(0)):
            parts = [read(self.task, data, run).targets for run in _runs(len(data))]
        if not all(type(each) is Tensor and each.ndim == 1 for each in parts) or parts[0].is_floating_point():
            raise InputError(refusal)
        return np.asarray(torch.cat(parts), np.int64)

    @functools.cached_property
    def _classes(self) -> int:
        """The number of classes, which is taken to be the largest training label plus one."""
        train: Any = self.task.train
        refusal = (
            "attack: label-flip needs one class label for each sample, counted from 0. Use another attack."
        )
        sources = train if is_divided(train) else [train]
        labels = np.concatenate([self._labels_of(data, refusal) for data in sources])
        if labels.min() < 0:
            raise InputError(refusal)
        return int(labels.max()) + 1

    def _as_trained_on(self, batch: Batch, devices: IntArray | int) -> Batch:
        """Return a batch with the labels shifted by one class for the devices that attack by `label-flip`.

        `devices` is one device, or an array of the devices along the batch's first axis.
        """
        flips = np.asarray(devices < self.place.group.label_flippers)
        if not flips.any():
            return batch
        classes = self._classes
        shift = torch.as_tensor(flips[..., None], dtype=batch.targets.dtype, device=batch.targets.device)
        return Batch(batch.inputs, (batch.targets + shift) % classes)

    @functools.cached_property
    def sizes(self) -> IntArray:
        """Each device's number of samples."""
        return np.array([len(share) for share in self.shares])

    @property
    def is_one_tensor_set(self) -> bool:
        """Whether all devices draw on one TensorDataset, from which `stacked_batches` can read at once."""
        return type(self.task.train) is TensorDataset and self.task.collate is None

    def stacked_batches(self, devices: IntArray, steps: Iterable[IntArray | None]) -> Iterator[Batch]:
        """Yield the samples of n devices for each local step, with the device as the first axis.

        Each of `steps` holds the indices of the minibatches within the devices' shares, (n, batch size), or
        is None for all samples. This requires `is_one_tensor_set`.
        """
        shares = np.array([self.shares[device] for device in devices.tolist()])
        tensors = cast(TensorDataset, self.task.train).tensors
        for rows in steps:
            indices = shares if rows is None else np.take_along_axis(shares, rows, axis=1)
            flat = torch.from_numpy(indices.ravel()).to(tensors[0].device)
            picked = (each.index_select(0, flat).reshape(*indices.shape, *each.shape[1:]) for each in tensors)
            yield self._as_trained_on(self.placed(Batch(*picked)), devices)

    def may_be_random(self, device: int) -> bool:
        """Tell whether reading a device's samples may draw from the global generators."""
        return not isinstance(self._held(device), Batch)

    def _held(self, device: int) -> Batch | list[Any] | None:
        """Return a device's kept samples, and read them first if they are not kept or have been changed."""
        if device not in self._local or self._local[device].was_changed:
            self._local[device] = _Kept(self._unless_random(device))
        held: Batch | list[Any] | None = self._local[device].samples
        return held

    def _unless_random(self, device: int) -> Batch | list[Any] | None:
        """Read a device's samples so that they can be kept, or return None if reading them is random.

        They come as one batch if they can be collated in advance, and otherwise as a list.
        """
        task, data, indices = self.task, self.source(device), self.shares[device]
        with seeded(self.place.streams.get("reading", index=self.place.first_device + device)):
            before = Generators()
            if type(data) is TensorDataset and task.collate is None:
                return self.placed(read(task, data, indices))
            samples = fetch(data, indices)
            if before.have_moved():
                return None
            # A transform may have a generator of its own, which shows only in a second reading.
            first = batch_of(task, samples[:_PROBED])
            before.restore()
            if not _are_equal(first, read(task, data, indices[:_PROBED])):
                return None
            if task.collate is None and all(isinstance(leaf, Tensor) for leaf in leaves(first)):
                return self.placed(batch_of(task, samples))
            return samples

    def batch(self, device: int, rows: IntArray | slice) -> Batch:
        """Return the samples at `rows` of a device's share, as the device trains on them.

        Random transforms are drawn anew, from the global generators.
        """
        return self._as_trained_on(self._true_batch(device, rows), device)

    def _true_batch(self, device: int, rows: IntArray | slice) -> Batch:
        share = self.shares[device]
        held = self._held(device)
        if isinstance(held, Batch):
            chosen: Batch = held if isinstance(rows, slice) else each_leaf(lambda leaf: leaf[rows], held)
            return chosen
        if held is None:
            return self.placed(read(self.task, self.source(device), share[rows]))
        return self.placed(batch_of(self.task, [held[row] for row in np.arange(len(share))[rows]]))

    def test_batches(self, beside: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield the test data in batches, which are the same at every call even if reading them is random.

        The samples with the indices `beside` are appended to each batch. Only the first 200 MB of batches are
        kept in memory, and the others are read again at each call.
        """
        data: Any = self.task.test
        room, drawn = _KEPT_TEST_BYTES, Generators()
        for number, run in enumerate(_runs(len(data))):
            if number < len(self._test) and self._test[number][0].was_changed:
                del self._test[number:]
            if number < len(self._test) and not beside:
                kept, drawn = self._test[number]
                batch = kept.samples
            else:
                with seeded(np.random.default_rng(0)):
                    if number:
                        drawn.restore()
                    batch, drawn = read(self.task, data, np.array([*run, *beside])), Generators()
                batch = self.placed(batch)
            room -= size_in_bytes(batch)
            if room > 0 and number == len(self._test) and not beside:
                self._test.append((_Kept(batch), drawn))
            yield batch


def _runs(count: int) -> list[IntArray]:
    """Split the indices from 0 to `count` − 1 into consecutive parts of at most `TEST_BATCH`."""
    return np.split(np.arange(count), range(TEST_BATCH, count, TEST_BATCH))
