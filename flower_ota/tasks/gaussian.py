"""The task `gaussian`, whose devices send independent standard normal vectors and learn nothing.

It serves experiments that measure only the aggregation error, such as a sweep of the MSE over the power.
"""

import math

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.tasks.batching import devices_in_cache, equal_batches
from flower_ota.tasks.task import GroupPlace


class GaussianLearner:
    """The `Learner` of the task `gaussian`. Its model stays at zero, so models and updates are equal."""

    learns = False
    initial_loss = math.nan

    def __init__(self, place: GroupPlace) -> None:
        self._place = place
        self.initial: Arrays = {"entries": np.zeros(place.group.entries, np.float32)}
        self.layout = Layout.of(self.initial)
        self.sizes: IntArray = np.full(place.group.devices, place.group.samples_per_device or 1)

    def check_training(self) -> int:
        """Return 0, since the devices hold no data."""
        return 0

    def batches(self, devices: IntArray) -> list[IntArray]:
        """Return batches whose vectors stay in the processor's cache."""
        return equal_batches(devices, np.ones_like(devices), devices_in_cache(self._place.group.entries))

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Draw each device's vector from its own random stream, in place of training."""
        place = self._place
        vectors = np.empty((len(devices), place.group.entries), np.float32)
        for vector, device in zip(vectors, devices.tolist(), strict=True):
            rng = place.streams.get("gaussian task", server_round, place.first_device + device)
            rng.standard_normal(dtype=np.float32, out=vector)
        return {"entries": vectors}, self.sizes[devices].astype(float)

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """Return no metrics, since there is no model to test."""
        return {}
