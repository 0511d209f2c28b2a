"""The places at which an impairment can act. It overrides those that it needs."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.design.problem import DesignProblem
from flower_ota.channel.radio import Radio
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.transmit.burst import Burst


@dataclass(frozen=True)
class Impairment:
    """`key` is the radio's setting that switches it on, and `stream` names its random draws."""

    key: ClassVar[str]
    stream: ClassVar[str] = ""
    radio: Radio

    def statistics(self, statistics: ChannelStatistics) -> ChannelStatistics:
        """Return what the receiver knows for a whole trial."""
        return statistics

    def fade(self, h: AnyArray, statistics: ChannelStatistics, rng: np.random.Generator) -> AnyArray:
        """Return the channels (B, K, L, N) that the data sees, from those that the pilots saw."""
        return h

    def foreseen(self, problem: DesignProblem, receiver: str) -> DesignProblem:
        """Return a block's problem with what the receiver knows of this impairment in it."""
        return problem

    def distort(self, burst: Burst, normal: AnyArray) -> Burst:
        """Return what is really sent. `normal` is the round's standard normal draw for each sender."""
        return burst
