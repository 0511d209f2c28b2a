"""Channel estimates with a stated error (`radio.csi_error`), as many papers assume in place of pilots.

With the share e, the receiver is given

    ĥ = (1 − e)·h + √(e·(1 − e))·g,    where g ~ CN(0, R) is independent of h.

This is an MMSE estimate with the covariance (1 − e)·R. Its error h − ĥ is uncorrelated with it, and has the
covariance C = e·R. No pilot is sent, so none takes air time or energy.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.sound.estimation import ChannelStatistics


@dataclass(eq=False)
class StatedErrorStatistics(ChannelStatistics):
    """The statistics of such estimates. Each device must have a `pilot` index of its own.

    Attributes:
        error_share: The share e.
    """

    error_share: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pilot_length = 0

    @property
    def has_crowded_pilots(self) -> bool:
        """There are no pilots to crowd."""
        return False

    @cached_property
    def error_covariance(self) -> ErrorCovariance:
        """The covariances (1 − ρ²·(1 − e))·R, which are e·R unless the channel ages."""
        share = 1 - self.persistence**2 * (1 - self.error_share)
        return ErrorCovariance(share * self.correlation, self.interference)

    def pilot_noise(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw g for `count` blocks, (B, K, L, N)."""
        return self.draw_blocks(rng, count)

    def observe_blocks(self, h: AnyArray, noise: AnyArray) -> AnyArray:
        """Return ĥ, (B, K, L, N), from the true channels h and the draws g."""
        share = self.error_share
        return np.asarray((1 - share) * h + math.sqrt(share * (1 - share)) * noise, noise.dtype)

    def estimate_blocks(self, observations: AnyArray) -> AnyArray:
        """Return ρ·ĥ, which is the estimate for the time of the data."""
        return self.persistence * observations
