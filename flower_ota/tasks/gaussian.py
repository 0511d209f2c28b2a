"""`task: gaussian`: devices that send independent normal vectors and learn nothing, for sweeps of the MSE."""

import math

import numpy as np

from flower_ota.strategies.layout import Arrays, Layout
from flower_ota.tasks.task import GroupPlace


class GaussianLearner:
    """Its model stays at zero, so a model and an update are the same vector."""

    learns = False
    initial_loss = math.nan

    def __init__(self, place: GroupPlace) -> None:
        self._place = place
        self.initial: Arrays = {"entries": np.zeros(place.group.entries, np.float32)}
        self.layout = Layout.of(self.initial)

    def check_training(self) -> int:
        """See `Learner`."""
        return 0

    def train(self, device: int, arrays: Arrays, server_round: int) -> tuple[Arrays, int]:
        """See `Learner`."""
        group = self._place.group
        rng = self._place.streams.get("gaussian task", server_round, self._place.first_device + device)
        sizes = group.samples_per_device or 1
        examples = sizes[device] if isinstance(sizes, list) else sizes
        return {"entries": rng.standard_normal(group.entries, np.float32)}, examples

    def evaluate(self, arrays: Arrays) -> dict[str, float]:
        """See `Learner`."""
        return {}
