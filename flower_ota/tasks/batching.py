"""Choosing which devices are trained together, to save time.

A batch here is a set of devices, and not a minibatch of samples. The devices' data and models are stacked
into arrays whose first axis is the device, so that one call works on all of them.
"""

from collections.abc import Iterator

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.config.schema import Group
from flower_ota.tasks.partition import batches
from flower_ota.tasks.task import GroupPlace

# About this many single-precision numbers stay in the processor's cache from one step to the next.
_CACHED_ENTRIES = 400_000
# The transform of a scheme with `rotate` handles this many devices in one vector instruction.
_LANES = 4
# This is a good value of `batch_devices` for small PyTorch models.
USUAL_BATCH = 64
# Batches are faster when a device's own work is small compared with the overhead of calling PyTorch for it.
_FEW_SAMPLES = 32
_MANY_DEVICES = 100
_MANY_ALIKE = 8


def devices_in_cache(entries: IntArray | int) -> IntArray:
    """Return how many devices fit into the processor's cache, if each needs `entries` numbers."""
    fitting = np.maximum(1, _CACHED_ENTRIES // np.asarray(entries))
    in_whole_lanes = np.ceil(fitting / _LANES).astype(int) * _LANES
    return np.asarray(np.where(fitting < _LANES, fitting, in_whole_lanes))


def equal_batches(devices: IntArray, samples: IntArray, limits: IntArray | int) -> list[IntArray]:
    """Divide devices into batches whose members hold equally many samples, so that those can be stacked.

    Args:
        devices: The numbers of n devices, (n,).
        samples: The number of samples that each of them holds, (n,).
        limits: The largest number of devices in a batch. It is one number, or one for each device, (n,),
            which must be the same for devices with equally many samples.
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
    """Yield, for each local step, the indices of the samples in each device's minibatch, (n, batch size).

    All n devices hold the same number of `samples`. None stands for a step that uses all of them.
    """
    group = place.group
    if group.batch_size is None or group.batch_size >= samples:
        yield from [None] * (group.local_epochs or group.local_steps)
        return
    numbers = (place.first_device + devices).tolist()
    of_each_device = [batches(group, samples, place.streams, server_round, number) for number in numbers]
    for rows in zip(*of_each_device, strict=True):
        yield np.array(rows)


def gains_from_batches(group: Group, sizes: IntArray) -> bool:
    """Tell whether PyTorch is likely to train a group faster in batches than one device at a time.

    `sizes` holds each device's number of samples.
    """
    samples_in_a_step = min(float(np.median(sizes)), group.batch_size or np.inf)
    alike = len(sizes) / len(np.unique(sizes))
    return len(sizes) >= _MANY_DEVICES and alike >= _MANY_ALIKE and samples_in_a_step <= _FEW_SAMPLES
