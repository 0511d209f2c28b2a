"""What the observer of the privacy account can expect to receive, by which a budget is spread over a run."""

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.models.process import FadingProcess
from flower_ota.channel.randomness import Streams

# The expectation is a mean over this many rounds. Its own error does no harm, since each round plans with the
# budget that is really left.
_SAMPLED_ROUNDS = 16
_ENTRIES_PER_DRAW = 1_000_000


class Observer:
    """All the antennas that hear the devices.

    Args:
        channels: The channels to all of them: the APs, or every base station, even an idle one.
        group: Each device's group, (K,).
        inverts_channels: Whether the design makes a group's devices arrive as strong as the weakest one.
        streams: The trial's random streams.
    """

    def __init__(
        self, channels: FadingProcess, group: IntArray, inverts_channels: bool, streams: Streams
    ) -> None:
        self.channels = channels
        self._fading = channels.fading
        self._group = group
        self._inverts_channels = inverts_channels
        self._streams = streams
        self._mean_gain: FloatArray = np.trace(self._fading.correlation, axis1=2, axis2=3).real.sum(axis=1)
        self._expected_gains: dict[int, FloatArray] = {}

    def expected_gain(self, blocks: int) -> FloatArray:
        """Return the gain E‖h‖² that a device pays for in a round of so many coherence blocks, (K,).

        It pays for its best block. With one block, or with blocks that share their fading, that is its mean
        gain. Otherwise the expected maximum is found by simulation.
        """
        shares_fading = self._fading.has_memory and not self._fading.independent_blocks
        if blocks <= 1 or shares_fading or self._fading.is_known:
            return self._mean_gain
        if blocks not in self._expected_gains:
            rng = self._streams.get("privacy plan")
            best = np.mean([self._best_block(rng, blocks) for _ in range(_SAMPLED_ROUNDS)], axis=0)
            self._expected_gains[blocks] = self._mean_gain * best.clip(min=1)
        return self._expected_gains[blocks]

    def _best_block(self, rng: np.random.Generator, blocks: int) -> FloatArray:
        """Draw one round, and return each device's largest received power over its mean."""
        blocks_per_draw = max(1, _ENTRIES_PER_DRAW // self._fading.correlation[..., 0].size)
        has_link = self._mean_gain > 0
        best = np.zeros(len(self._group))
        for first in range(0, blocks, blocks_per_draw):
            count = min(blocks_per_draw, blocks - first)
            gain = (np.abs(self._fading.draw(rng, count)) ** 2).sum(axis=(2, 3))
            relative = gain / np.where(has_link, self._mean_gain, 1)
            if self._inverts_channels:
                # A device in a good block then lowers its power to match the weakest of its group.
                for group in np.unique(self._group[has_link]):
                    members = (self._group == group) & has_link
                    relative[:, members] = relative[:, members].min(axis=1, keepdims=True)
            best = np.maximum(best, relative.max(axis=0))
        return best
