"""Which devices train together. A batch is stacked into arrays with a first axis of devices."""

from collections.abc import Iterator

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.config.schema import Group
from flower_ota.tasks.partition import batches
from flower_ota.tasks.task import GroupPlace

# About this many single-precision numbers stay in the processor's cache from one step to the next.
_CACHED_ENTRIES = 400_000
# The rotation's transform works on this many devices with one vector instruction.
_LANES = 4
# A good `batch_devices` for small PyTorch models.
USUAL_BATCH = 64
# Batches pay where a device's own work is small beside the cost of calling PyTorch for it.
_FEW_SAMPLES = 32
_MANY_DEVICES = 100
_MANY_ALIKE = 8


def devices_in_cache(entries: IntArray | int) -> IntArray:
    """Return how many devices, with so many entries each, can be worked on inside the processor's cache."""
    fitting = np.maximum(1, _CACHED_ENTRIES // np.asarray(entries))
    in_whole_lanes = np.ceil(fitting / _LANES).astype(int) * _LANES
    return np.asarray(np.where(fitting < _LANES, fitting, in_whole_lanes))


def equal_batches(devices: IntArray, samples: IntArray, limits: IntArray | int) -> list[IntArray]:
    """Divide devices into batches whose members hold equally many samples, so that those can be stacked.

    Args:
        devices: The devices' numbers, (n,).
        samples: Each one's number of samples, (n,).
        limits: The most devices of a batch: one number, or one for each device that depends on its samples.
    """
    limits = np.broadcast_to(limits, len(devices))
    order = np.argsort(samples, kind="stable")
    equal = []
    for alike in np.split(order, np.flatnonzero(np.diff(samples[order])) + 1):
        size = int(limits[alike[0]])
        equal += [devices[alike[first : first + size]] for first in range(0, len(alike), size)]
    return equal


def rows_of_steps(
    place: GroupPlace, devices: IntArray, samples: int, server_round: int
) -> Iterator[IntArray | None]:
    """Yield the rows that each device takes of its `samples` in each step, (n, rows), or None for all."""
    group = place.group
    if group.batch_size is None or group.batch_size >= samples:
        yield from [None] * (group.local_epochs or group.local_steps)
        return
    numbers = (place.first_device + devices).tolist()
    of_each_device = [batches(group, samples, place.streams, server_round, number) for number in numbers]
    for rows in zip(*of_each_device, strict=True):
        yield np.array(rows)


def gains_from_batches(group: Group, sizes: IntArray) -> bool:
    """Tell whether PyTorch trains a group's devices, which hold so many samples, faster in batches."""
    samples_in_a_step = min(float(np.median(sizes)), group.batch_size or np.inf)
    alike = len(sizes) / len(np.unique(sizes))
    return len(sizes) >= _MANY_DEVICES and alike >= _MANY_ALIKE and samples_in_a_step <= _FEW_SAMPLES
