"""Channels that are correlated in time, by the first-order Gauss–Markov process

    h[t] = a·h[t − 1] + √(1 − a²)·g[t],

where g[t] is an independent draw from the channel model. The time t is the stream counter of randomness.py,
which is normally the round's number. In arXiv:2501.17874, Section V, every round has a new draw, so a = 0.
A user's model with memory takes the place of that formula.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.models.fading import ChannelModel, Fading, Scene
from flower_ota.channel.randomness import Streams, counter_of_round


@dataclass(frozen=True)
class Drifting:
    """A channel model with a correlation in time added to it.

    Attributes:
        model: The model from which the independent draws g come.
        correlation: The coefficient a, from 0 for independent rounds to 1 for a static channel.
        independent_blocks: Whether each coherence block of a round has a process of its own.
    """

    model: ChannelModel
    correlation: float
    independent_blocks: bool = False

    def __call__(self, scene: Scene) -> Fading:
        """Return the model's fading with the correlation a, unless that would change its distribution."""
        fading = self.model(scene)
        if self.correlation and fading.evolve:
            raise InputError("channel.round_correlation: the model has a memory of its own. Leave it out.")
        if not self.correlation and not fading.evolve:
            raise InputError(
                "channel.independent_blocks: the blocks of a channel with no memory are independent already. "
                "Set round_correlation, or leave it out."
            )
        if 0 < self.correlation < 1 and not fading.is_gaussian:
            raise InputError(
                "channel.round_correlation: mixing two draws would change this model's distribution, which "
                "is not Rayleigh. Give 0, or 1 for a static channel."
            )
        return replace(fading, round_correlation=self.correlation, independent_blocks=self.independent_blocks)


class Drift:
    """One trial's realisation of the process.

    It follows from the seed alone, so a resumed run replays it and no checkpoint has to store it. Processes
    with different values of `index` are independent.
    """

    def __init__(self, fading: Fading, streams: Streams, index: int = 0) -> None:
        self._index = index
        self._fading = fading
        self._streams = streams
        self._restart()

    def _restart(self) -> None:
        self._counter = 1
        self._users_memory: dict[str, Any] = {}
        self._h = self._draw()

    def _draw(self) -> AnyArray:
        """Return the present time's draw from the model, which is independent unless the model has memory."""
        rng = self._streams.get("fading", self._counter, self._index)
        if self._fading.evolve:
            return self._fading.evolve(rng, self._users_memory)
        h: AnyArray = self._fading.draw(rng, 1)[0]
        return h

    def at(self, stream_counter: int) -> AnyArray:
        """Return the channels h[t], (K, L, N), at the time t = `stream_counter`, which starts at 1.

        All the sums of an aggregator's round have the same time.
        """
        time = counter_of_round(stream_counter)
        a = self._fading.round_correlation
        if time < self._counter:
            self._restart()
        while a < 1 and self._counter < time:
            self._counter += 1
            self._h = a * self._h + math.sqrt(1 - a**2) * self._draw()
        return self._h
