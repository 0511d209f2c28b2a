"""The ways to assign the τp orthogonal pilots to the devices (arXiv:2501.17874, Section II-C).

Devices that share a pilot contaminate each other's channel estimates. Every function here returns each
device's pilot index, (K,), with the devices in the order of their groups.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray


class Assignment(NamedTuple):
    """One choice of `radio.pilots`.

    Attributes:
        assign: The function `(sizes, per_group, gain)` that returns each device's pilot index, (K,). It is
            given each group's number of devices, the setting `pilots_per_group`, and the linear large-scale
            fading β, (K, L).
        length: The function `(sizes, per_group)` that returns the number of pilots τp, which is also the
            number of symbols that a pilot takes.
    """

    assign: Callable[[Sequence[int], int, FloatArray], IntArray]
    length: Callable[[Sequence[int], int], int]


def shared(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give pilot i to the i-th device of each group, so that only different groups share a pilot.

    This is the assignment of arXiv:2501.17874, Section V. τp is the size of the largest group.
    """
    return np.concatenate([np.arange(size) for size in sizes])


def orthogonal(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give each device a different pilot, so that τp = K and there is no pilot contamination."""
    return np.arange(sum(sizes))


def by_group(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give each group up to `per_group` pilots that no other group uses, and let its devices reuse them.

    The receiver needs only a group's sum, so it need not tell the group's devices apart. τp then stops
    growing with the number of devices.
    """
    first_pilots = np.cumsum([0, *np.minimum(sizes, per_group)[:-1]])
    index_in_group = shared(sizes, per_group, gain)
    return np.asarray(np.repeat(first_pilots, sizes) + index_in_group % per_group)


def greedy(sizes: Sequence[int], per_group: int, gain: FloatArray) -> IntArray:
    """Give each device in turn the pilot with the least contamination so far at its strongest site.

    A pilot's contamination at site l is Σ_i β_il over the devices i that already use it. τp is the size of
    the largest group.
    """
    pilot = np.zeros(len(gain), np.int64)
    contamination = np.zeros((gain.shape[1], max(sizes)))
    devices_on_pilot = np.zeros(max(sizes))
    for device, site_gains in enumerate(gain):
        if device < max(sizes):  # While there are unused pilots, the first of them is the best.
            pilot[device] = device
        else:
            at_strongest_site = contamination[site_gains.argmax()]
            cleanest = np.flatnonzero(at_strongest_site == at_strongest_site.min())
            # A tie, as between links with no gain at all, goes to the pilot with the fewest devices.
            pilot[device] = cleanest[devices_on_pilot[cleanest].argmin()]
        contamination[:, pilot[device]] += site_gains
        devices_on_pilot[pilot[device]] += 1
    return pilot


ASSIGNMENTS = {
    "shared": Assignment(shared, lambda sizes, per_group: max(sizes)),
    "orthogonal": Assignment(orthogonal, lambda sizes, per_group: sum(sizes)),
    "greedy": Assignment(greedy, lambda sizes, per_group: max(sizes)),
    "group": Assignment(by_group, lambda sizes, per_group: sum(min(size, per_group) for size in sizes)),
}
