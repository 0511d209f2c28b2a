"""Channel ageing in Jakes' model: the channel changes between the pilots and the data."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import j0

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Idle, Key, because
from flower_ota.channel.sound.estimation import ChannelStatistics

if TYPE_CHECKING:
    from flower_ota.channel.scenario import Scenario


class Ageing(Impairment):
    """The data sees the channel ρh + √(1 − ρ²)·g, where h is what the pilots saw and g ~ CN(0, R).

    The receiver knows ρ. So it designs for the estimate ρĥ and the error covariance R − ρ²B, where B is the
    covariance of ĥ (arXiv:2501.17874, Section II-C).
    """

    keys = (
        Key("speed_kmh", (0, 1e6), 30),
        Key("csi_age_ms", (0, 1e6), 2),
        Key("carrier_ghz", (1e-3, 1e3), 1),
    )
    stream = "ageing"
    is_part_of_grid = True

    def idle_keys(self) -> Idle:
        """Return the keys that have no effect because the speed or the estimates' age is zero."""
        idle: Idle = {}
        if self.radio.csi_age_ms == 0:
            idle |= because("radio.csi_age_ms is 0", "speed_kmh", "carrier_ghz")
        if self.radio.speed_kmh == 0:
            idle |= because("radio.speed_kmh is 0", "csi_age_ms", "carrier_ghz")
        return idle

    @property
    def persistence(self) -> float:
        """The correlation ρ = J₀(2π·f_D·age), for the Doppler shift f_D = speed·carrier/c."""
        return float(j0(2 * math.pi * self.radio.doppler_hz * self.radio.csi_age_ms / 1000))

    def statistics(
        self, statistics: ChannelStatistics, scenario: "Scenario", sites: slice
    ) -> ChannelStatistics:
        """Return the statistics with ρ in them, so that the channel estimator allows for the ageing."""
        return replace(statistics, persistence=self.persistence)

    def fade(self, h: AnyArray, statistics: ChannelStatistics, rng: np.random.Generator) -> AnyArray:
        """Return the aged channels ρh + √(1 − ρ²)·g, (B, K, L, N)."""
        rho = self.persistence
        return rho * h + math.sqrt(1 - rho**2) * statistics.draw_blocks(rng, len(h))
