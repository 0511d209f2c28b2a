"""Which pilot each device sends. An assignment gets the groups' sizes and the gains β (K, L)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray


class Assignment(NamedTuple):
    """`assign` returns each device's pilot, and `length` their number τp."""

    assign: Callable[[Sequence[int], FloatArray], IntArray]
    length: Callable[[Sequence[int]], int]


def shared(sizes: Sequence[int], gain: FloatArray) -> IntArray:
    """Give pilot i to the i-th device of each group, so that only different groups share a pilot."""
    return np.concatenate([np.arange(size) for size in sizes])


def orthogonal(sizes: Sequence[int], gain: FloatArray) -> IntArray:
    """Give each device a pilot of its own."""
    return np.arange(sum(sizes))


def greedy(sizes: Sequence[int], gain: FloatArray) -> IntArray:
    """Give each device in turn the pilot that is least used at its best site."""
    pilot = np.zeros(len(gain), np.int64)
    load = np.zeros((max(sizes), gain.shape[1]))
    users = np.zeros(len(load))  # settles ties, as between dead links
    for device, own in enumerate(gain):
        pilot[device] = np.lexsort((users, load[:, own.argmax()]))[0]
        load[pilot[device]] += own
        users[pilot[device]] += 1
    return pilot


ASSIGNMENTS = {
    "shared": Assignment(shared, max),
    "orthogonal": Assignment(orthogonal, sum),
    "greedy": Assignment(greedy, max),
}
