"""`task: gaussian`: devices that send independent normal vectors and learn nothing, for sweeps of the MSE."""

import math

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.tasks.batching import devices_in_cache, equal_batches
from flower_ota.tasks.task import GroupPlace


class GaussianLearner:
    """Its model stays at zero, so a model and an update are the same vector."""

    learns = False
    initial_loss = math.nan

    def __init__(self, place: GroupPlace) -> None:
        self._place = place
        self.initial: Arrays = {"entries": np.zeros(place.group.entries, np.float32)}
        self.layout = Layout.of(self.initial)
        self.sizes: IntArray = np.full(place.group.devices, place.group.samples_per_device or 1)

    def check_training(self) -> int:
        """See `Learner`."""
        return 0

    def batches(self, devices: IntArray) -> list[IntArray]:
        """Return batches whose vectors stay in the processor's cache."""
        return equal_batches(devices, np.ones_like(devices), devices_in_cache(self._place.group.entries))

    def train(
        self, devices: IntArray, arrays: Arrays, server_round: int, local_steps: int | None = None
    ) -> tuple[Arrays, FloatArray]:
        """Draw each device's vector from its own stream."""
        place = self._place
        vectors = np.empty((len(devices), place.group.entries), np.float32)
        for vector, device in zip(vectors, devices.tolist(), strict=True):
            rng = place.streams.get("gaussian task", server_round, place.first_device + device)
            rng.standard_normal(dtype=np.float32, out=vector)
        return {"entries": vectors}, self.sizes[devices].astype(float)

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """See `Learner`."""
        return {}
