"""A trial's channels through time: which random draws each exchange sees."""

from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.models.drift import Drift
from flower_ota.channel.models.fading import Fading
from flower_ota.channel.models.gaussian import GaussianDraws
from flower_ota.channel.randomness import Streams
from flower_ota.channel.sound.estimation import ChannelStatistics


class FadingProcess:
    """Draws the channels that `fading` describes, from the trial's random streams."""

    def __init__(self, fading: Fading, streams: Streams) -> None:
        self.fading = fading
        self._streams = streams
        self._drifts: dict[int, Drift] = {}

    def draw(
        self, stream_counter: int, number: int, blocks: int, first_block: int = 0, may_be_single: bool = False
    ) -> AnyArray:
        """Return all devices' true channels in some blocks, (B, K, L, N).

        Args:
            stream_counter: The running count of exchanges.
            number: The number of this draw within the exchange, from 0.
            blocks: The number B of blocks.
            first_block: The number of the first of them within the exchange.
            may_be_single: Whether even one block may come in single precision, where that is faster.
        """
        if self.fading.independent_blocks:
            return np.array([self._drift(first_block + block).at(stream_counter) for block in range(blocks)])
        if self.fading.has_memory:
            return np.repeat(self._drift(0).at(stream_counter)[None], blocks, axis=0)
        rng = self._streams.get("fading", stream_counter, number)
        if may_be_single and blocks == 1 and isinstance(self.fading.draw, GaussianDraws):
            return self.fading.draw.single_precision_block(rng)
        return self.fading.draw(rng, blocks)

    def draw_paths(self, stream_counter: int, count: int) -> AnyArray:
        """Return the independent fading of `count` paths of every link, (count, K, L, N)."""
        if self.fading.has_memory:
            return np.array([self._drift(path).at(stream_counter) for path in range(count)])
        return self.draw(stream_counter, 0, count)

    def _drift(self, index: int) -> Drift:
        if index not in self._drifts:
            self._drifts[index] = Drift(self.fading, self._streams, index)
        return self._drifts[index]

    @cached_property
    def statistics(self) -> ChannelStatistics:
        """The correlations R, for channels on which nobody receives a pilot."""
        one_pilot = np.zeros(len(self.fading.correlation), np.int64)
        return ChannelStatistics(self.fading.correlation, one_pilot, 0.0, 1.0)
