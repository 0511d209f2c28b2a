"""Which pilot each device sends."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray


class Assignment(NamedTuple):
    """`assign` returns each device's pilot, and `length` their number τp.

    Both get the groups' sizes and `pilots_per_group`, and the first also the gains β (K, L).
    """

    assign: Callable[[Sequence[int], int, FloatArray], IntArray]
    length: Callable[[Sequence[int], int], int]


def shared(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give pilot i to the i-th device of each group, so that only different groups share a pilot."""
    return np.concatenate([np.arange(size) for size in sizes])


def orthogonal(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give each device a pilot of its own."""
    return np.arange(sum(sizes))


def by_group(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give each group pilots of its own, which its devices reuse in turn. Only their sum is wanted."""
    firsts = np.cumsum([0, *np.minimum(sizes, per_group)[:-1]])
    return np.concatenate(
        [first + np.arange(size) % per_group for first, size in zip(firsts, sizes, strict=True)]
    )


def greedy(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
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
    "shared": Assignment(shared, lambda sizes, per_group: max(sizes)),
    "orthogonal": Assignment(orthogonal, lambda sizes, per_group: sum(sizes)),
    "greedy": Assignment(greedy, lambda sizes, per_group: max(sizes)),
    "group": Assignment(by_group, lambda sizes, per_group: sum(min(size, per_group) for size in sizes)),
}
