"""Each block's true channels, and what the receiver learns of them from the pilots."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.impairments import impairments_of
from flower_ota.channel.models.fading import ChannelModel, Scene
from flower_ota.channel.radio import Radio
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.sound.statistics import StatisticsCache, known_statistics

# Blocks are drawn in batches of about this many channel entries, so memory does not grow with their number.
_BATCH_ENTRIES = 330_000


class Sounding:
    """The channels of all groups; or, in the `turn` of one, of that group alone with pilots of its own.

    `fronthaul` counts the statistics and pilots that reach the CPU.
    """

    def __init__(
        self,
        scene: Scene,
        radio: Radio,
        model: ChannelModel,
        cache: StatisticsCache,
        *,
        perfect: bool,
        turn: int | None = None,
        fronthaul: Fronthaul | None = None,
    ) -> None:
        self.fading, statistics = cache.get(scene, radio, model)
        self.batch = max(1, _BATCH_ENTRIES // int(np.prod(statistics.correlation.shape[:3])))
        self._streams, self._turn, self._part = scene.streams, turn, (slice(None), slice(None))
        if turn is not None:
            first, size = sum(scene.sizes[:turn]), scene.sizes[turn]
            self._part = slice(first, first + size), slice(turn, turn + 1) if scene.cellular else slice(None)
            own = replace(self.fading, correlation=self.fading.correlation[self._part])
            statistics = known_statistics(own, (size,), radio)
        if fronthaul:
            statistics = statistics.changed(
                correlation=fronthaul.carry_hermitian("statistics", statistics.correlation)
            )
        self.statistics, self.impairments = statistics, impairments_of(radio)
        self._perfect, self._fronthaul = perfect, fronthaul
        aged = 1 - statistics.persistence**2
        self.errors = (
            ErrorCovariance(aged * statistics.correlation) if perfect else statistics.error_covariance
        )

    def rng(self, purpose: str, server_round: int, index: int = 0) -> np.random.Generator:
        """Return a stream, which is another in each group's turn."""
        return self._streams.get(
            purpose if self._turn is None else f"{purpose} {self._turn}", server_round, index
        )

    def observe(self, server_round: int, batch: int, count: int) -> tuple[AnyArray, AnyArray]:
        """Return the channels that the data of some blocks sees, and their estimates: each (B, K, L, N)."""
        h = self.fading.draw(self._streams.get("fading", server_round, batch), count)[:, *self._part]
        observations = self.statistics.observe_blocks(h, self.rng("pilot noise", server_round, batch))
        if self._fronthaul:
            observations = self._fronthaul.carry("pilots", observations)
        h_hat = (
            self.statistics.persistence * h
            if self._perfect
            else self.statistics.estimate_blocks(observations)
        )
        for each in self.impairments:
            h = each.fade(h, self.statistics, self.rng(each.stream, server_round, batch))
        return np.ascontiguousarray(h), h_hat
