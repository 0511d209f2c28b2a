"""The channel estimator of a crowd, in which many devices share each pilot.

All devices of a pilot are estimated from the same observation y_l, as ĥ_kl = E_kl·y_l. With their matrices
E_kl stacked, that is one matrix product for each pilot and site, in place of one for each device and site.
"""

from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import AnyArray, IntArray, device_batches


class CrowdEstimator:
    """The estimators of K devices at L sites with N antennas, stacked by pilot and in single precision.

    Args:
        estimators_of: The function that returns the matrices E, (devices, L, N, N), of some devices.
        pilot: Each device's pilot index, (K,).
        shape: The shape (K, L, N, N) of all the matrices.
    """

    def __init__(
        self, estimators_of: Callable[[IntArray], AnyArray], pilot: IntArray, shape: tuple[int, ...]
    ) -> None:
        self._shape = shape
        self._stacks: list[tuple[int, IntArray | slice, AnyArray]] = []
        by_pilot = np.argsort(pilot, kind="stable")
        for index, devices in enumerate(np.split(by_pilot, np.cumsum(np.bincount(pilot))[:-1])):
            # The axes are the site, the column of E, its row, and the device.
            stack = np.empty((*shape[1:], len(devices)), np.complex64)
            for batch in device_batches((len(devices), *shape[1:])):
                stack[..., batch] = estimators_of(devices[batch]).transpose(1, 3, 2, 0)
            if len(devices):
                self._stacks.append((index, _as_slice(devices), stack.reshape(*shape[1:3], -1)))

    def estimate(self, observations: AnyArray) -> AnyArray:
        """Return the estimates ĥ, (B, K, L, N), from the observations of B blocks, (B, τp, L, N).

        The devices' axis is the last in memory, which is also how the estimates are whitened fastest.
        """
        devices, sites, antennas = self._shape[:3]
        blocks = len(observations)
        h_hat = np.empty((blocks, sites, antennas, devices), np.complex64)
        for index, members, stack in self._stacks:
            y = np.ascontiguousarray(observations[:, index].swapaxes(0, 1))
            h_hat[..., members] = (y @ stack).reshape(sites, blocks, antennas, -1).swapaxes(0, 1)
        return np.moveaxis(h_hat, -1, 1)


def _as_slice(devices: IntArray) -> IntArray | slice:
    """Return evenly spaced numbers as a slice, which is faster to write through, and others as they are."""
    steps = np.diff(devices)
    if len(steps) and (steps == steps[0]).all():
        return slice(devices[0], devices[-1] + 1, steps[0])
    return devices
