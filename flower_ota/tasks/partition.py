"""Dividing the training samples among a group's devices, and choosing the samples of each local step.

A device's share is the array of the indices of the samples that it holds.
"""

from collections.abc import Callable, Iterator

import numpy as np

from flower_ota.channel.arrays import IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.randomness import Streams
from flower_ota.config.schema import IMAGE_TASKS, Group


def stated_sizes(group: Group) -> list[int] | None:
    """Return each device's number of samples, or None if that depends on the size of the data set."""
    wanted = group.samples_per_device
    if wanted is None and group.task in IMAGE_TASKS:
        wanted = 500
    return [wanted] * group.devices if isinstance(wanted, int) else wanted


def samples_in_a_round(group: Group, sizes: IntArray) -> IntArray:
    """Return how many samples devices with these `sizes` process in all the local steps of a round."""
    if group.local_epochs:
        return group.local_epochs * sizes
    return group.local_steps * np.minimum(sizes, group.batch_size or sizes)


def device_sizes(group: Group, available: int) -> list[int]:
    """Return each device's number of samples: by default 500 for the paper's tasks, else an even share."""
    sizes = stated_sizes(group) or [max(1, available // group.devices)] * group.devices
    if sum(sizes) > available:
        raise InputError(
            f"samples_per_device: {group.devices} devices need {sum(sizes):,} samples, but {group.task} has "
            f"only {available:,}. Lower this key or the number of devices."
        )
    return sizes


def partition(
    group: Group, available: int, labels: Callable[[], IntArray], rng: np.random.Generator
) -> list[IntArray]:
    """Divide a data set of `available` samples into disjoint shares, one for each device.

    `labels` returns the labels of all samples. It is called only if the partition is not IID.
    """
    sizes, order = device_sizes(group, available), rng.permutation(available)
    if group.partition == "dirichlet":
        return _dirichlet(order, labels(), sizes, group.dirichlet_alpha, rng)
    chosen = order[: sum(sizes)]
    if group.partition == "shards":
        return _shards(
            chosen[np.argsort(labels()[chosen], kind="stable")], sizes, group.shards_per_device, rng
        )
    return np.split(chosen, np.cumsum(sizes)[:-1])


def own_shares(group: Group, available: list[int], rng: np.random.Generator) -> list[IntArray]:
    """Return the shares for a task that gives each device a data set of its own.

    `available` holds the sizes of those data sets. A device gets all its samples, or a random
    `samples_per_device` of them.
    """
    if len(available) != group.devices:
        raise InputError(
            f"devices: the task's train lists {len(available)} data sets, one for each device, and the group "
            f"has {group.devices} devices. Set devices to {len(available)}."
        )
    if group.partition != "iid":
        raise InputError(
            "partition: the task's training data is divided among the devices already. Leave this key out."
        )
    if group.samples_per_device is None:
        return [np.arange(size) for size in available]
    wanted = np.broadcast_to(group.samples_per_device, group.devices)
    for device in np.flatnonzero(wanted > available):
        raise InputError(
            f"samples_per_device: device {device} holds only {available[device]:,} samples. Lower this key."
        )
    return [rng.permutation(size)[:count] for size, count in zip(available, wanted, strict=True)]


def _dirichlet(
    order: IntArray, labels: IntArray, sizes: list[int], alpha: float, rng: np.random.Generator
) -> list[IntArray]:
    """Return shares whose class proportions are drawn from Dir(α, …, α) for each device.

    Samples are taken in the given `order`. Once a class has run out, the other classes fill its place.
    """
    pools = [order[labels[order] == label] for label in np.unique(labels)]
    parts = []
    for size in sizes:
        shares, left = (
            rng.dirichlet(np.full(len(pools), alpha)) + 1e-12,
            np.array([len(pool) for pool in pools]),
        )
        counts = np.zeros_like(left)
        while missing := size - counts.sum():
            open_shares = shares * (counts < left)
            counts = np.minimum(counts + rng.multinomial(missing, open_shares / open_shares.sum()), left)
        parts.append(np.concatenate([pool[:count] for pool, count in zip(pools, counts, strict=True)]))
        pools = [pool[count:] for pool, count in zip(pools, counts, strict=True)]
    return parts


def _shards(by_label: IntArray, sizes: list[int], shards: int, rng: np.random.Generator) -> list[IntArray]:
    """Cut the samples, which are sorted by label, into runs, and give each device `shards` at random."""
    lengths = np.array([(size + shard) // shards for size in sizes for shard in range(shards)])
    dealt = rng.permutation(len(lengths))
    owner = np.repeat(dealt // shards, lengths[dealt])
    return np.split(by_label[np.argsort(owner, kind="stable")], np.cumsum(sizes)[:-1])


def batches(
    group: Group, size: int, streams: Streams, server_round: int, device: int
) -> Iterator[IntArray | slice]:
    """Yield the minibatch of each local step, as indices into a device's `size` samples.

    Without a smaller `batch_size`, each step takes all samples. With `local_epochs`, each epoch is shuffled
    and cut into minibatches. Otherwise each step draws a new minibatch. `device` is counted across all
    groups.
    """
    if group.batch_size is None or group.batch_size >= size:
        yield from [slice(None)] * (group.local_epochs or group.local_steps)
        return
    rng = streams.get("batches", server_round, device)
    for _ in range(group.local_epochs or group.local_steps):
        if group.local_epochs:
            yield from np.split(rng.permutation(size), range(group.batch_size, size, group.batch_size))
        else:
            yield rng.choice(size, group.batch_size, replace=False)
