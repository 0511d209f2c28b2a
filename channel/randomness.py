"""Independent random streams, so that no draw depends on what else ran, or where."""

import zlib
from dataclasses import dataclass

import numpy as np

# The later sums of an aggregator have counters that lie this far apart, beyond those of any round.
_COUNTERS_PER_SUM = 1 << 32


def counter_of_sum(stream_counter: int, sum_number: int) -> int:
    """Return the counter of a round's sum with this number, from 0. It has random streams of its own."""
    return stream_counter + sum_number * _COUNTERS_PER_SUM


def counter_of_round(stream_counter: int) -> int:
    """Undo `counter_of_sum`."""
    return stream_counter % _COUNTERS_PER_SUM


@dataclass(frozen=True)
class Streams:
    """The random streams of one trial.

    All schemes and sweep points of a trial use the same streams. They therefore see the same positions,
    fading and noise, which makes comparisons between them paired.

    Attributes:
        seed: The experiment's seed.
        trial: The trial's number, from 0.
    """

    seed: int = 0
    trial: int = 0

    def get(self, purpose: str, stream_counter: int = 0, index: int = 0) -> np.random.Generator:
        """Return a new generator at the start of a stream. The same arguments always give the same draws.

        Args:
            purpose: What the stream is for, such as "fading". Changing this text changes the draws.
            stream_counter: When the draw is made, or 0 for what is drawn once a trial. For the channel, it is
                the running count of exchanges, which are uses of the air. That count equals the round's
                number unless an app takes several sums in a round. Turns and subgroups do not advance it.
            index: A number that tells several streams of one purpose apart, such as a device or a group.
        """
        key = (self.trial, zlib.crc32(purpose.encode()), stream_counter, index)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
