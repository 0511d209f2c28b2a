"""Channels that last from round to round: h ← a·h + √(1 − a²)·g."""

import math
from dataclasses import dataclass, replace

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.randomness import Streams


@dataclass(frozen=True)
class Drifting:
    """A `model` whose channels have the `correlation` a between rounds."""

    model: ChannelModel
    correlation: float

    def __call__(self, scene: Scene) -> Fading:
        """Return the trial's channels."""
        fading = self.model(scene)
        if self.correlation < 1 and not fading.is_gaussian:
            raise InputError(
                "channel.round_correlation: mixing two draws would change this model's distribution, which "
                "is not Rayleigh. Give 0, or 1 for a static channel."
            )
        return replace(fading, round_correlation=self.correlation)


class Drift:
    """One trial's channels by round. They follow from the seed alone, so a resume goes through them again."""

    def __init__(self, fading: Fading, streams: Streams, purpose: str = "fading") -> None:
        self._fading, self._streams, self._purpose = fading, streams, purpose
        self._round, self._h = 1, self._fresh(1)

    def _fresh(self, server_round: int) -> AnyArray:
        h: AnyArray = self._fading.draw(self._streams.get(self._purpose, server_round), 1)[0]
        return h

    def at(self, server_round: int) -> AnyArray:
        """Return a round's h, (K, L, N)."""
        a = self._fading.round_correlation
        if server_round < self._round:
            self._round, self._h = 1, self._fresh(1)
        while a < 1 and self._round < server_round:
            self._round += 1
            self._h = a * self._h + math.sqrt(1 - a**2) * self._fresh(self._round)
        return self._h
