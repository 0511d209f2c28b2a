"""The geometric median of the updates, found over the air by Weiszfeld's iteration.

It follows Huang and others (arXiv:2105.10883). The geometric median is the point with the least sum of
distances to the updates, so a few attackers cannot pull it far away.

    flower-ota run examples/own_aggregator/config.yaml
"""

import numpy as np


def geometric_median(context, sums=4):
    """Take several averages. In each, a device counts the less the farther it is from the last one."""
    updates = context.updates
    centre = np.zeros(updates.shape[1])
    for _ in range(sums):
        # Each device knows its own update and the centre, so it can work out its own row.
        distance = np.linalg.norm(updates - centre, axis=1)
        pull = 1 / np.maximum(distance, 1e-6)
        average = yield np.column_stack([pull[:, None] * updates, pull])
        centre = average[:-1] / average[-1]
    return centre


def ten_times_flipped(update, rng):
    """An attacker sends ten times its update, with the sign flipped."""
    return -10 * update
