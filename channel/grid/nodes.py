"""The few points of a resource block at which the channel is computed. Polynomials fill in the rest.

A channel changes smoothly within a block. So three frequencies and two times usually describe it, in place of
168 resource elements, and that is what makes the grid fast.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from flower_ota.channel.arrays import FloatArray

# The interpolation's error has at most this share of the power with which the channel changes in the block,
# and at most the second share of the channel's whole power.
_SHARE_OF_CHANGE = 3e-3
_SHARE_OF_POWER = 1e-4
MOST_NODES = 32
_TEST_POINTS = 4 * MOST_NODES


@dataclass(frozen=True, eq=False)
class Nodes:
    """Q points along one side of a block, which is its frequency in Hz or its time in seconds.

    Attributes:
        offsets: How far each node lies from the block's centre, (Q,).
        half_width: How far the block's edge lies from its centre.
    """

    offsets: FloatArray
    half_width: float

    def __len__(self) -> int:
        return len(self.offsets)

    def weights(self, offsets: FloatArray) -> FloatArray:
        """Return the matrix, (points, Q), that turns the values at the nodes into those at other offsets."""
        degree = len(self) - 1
        at_nodes = legvander(self.offsets / self.half_width, degree)
        return np.asarray(legvander(offsets / self.half_width, degree) @ np.linalg.inv(at_nodes))

    def slope_weights(self) -> FloatArray:
        """Return the vector, (Q,), that turns the values at the nodes into the derivative at the centre."""
        step = 1e-4 * self.half_width
        before, after = self.weights(np.array([-step, step]))
        return np.asarray((after - before) / (2 * step))


def fewest_nodes(width: float, rates: FloatArray, powers: FloatArray) -> Nodes | None:
    """Return the fewest Gauss–Legendre nodes that describe a sum of waves, or None if it takes too many.

    Args:
        width: The length of the block's side.
        rates: The rates r of the waves exp(j2πr·x), which are delays or Doppler shifts.
        powers: The waves' powers.
    """
    points = np.linspace(-width / 2, width / 2, _TEST_POINTS)
    waves = np.exp(2j * np.pi * np.outer(points, rates))
    change = np.mean(np.abs(waves - 1) ** 2 @ powers)
    tolerance = min(_SHARE_OF_CHANGE * change, _SHARE_OF_POWER * powers.sum()) + np.finfo(float).eps
    for count in range(1, MOST_NODES + 1):
        nodes = Nodes(leggauss(count)[0] * width / 2, width / 2)
        interpolated = nodes.weights(points) @ np.exp(2j * np.pi * np.outer(nodes.offsets, rates))
        error = np.mean(np.abs(interpolated - waves) ** 2 @ powers)
        if error <= tolerance:
            return nodes
    return None
