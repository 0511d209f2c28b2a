"""A trial's channel statistics, which its schemes and sweep points share."""

from collections.abc import Sequence

from flower_ota.channel.arrays import from_db
from flower_ota.channel.estimation import ChannelStatistics, assign_pilots
from flower_ota.channel.models.network import Network, draw_drop
from flower_ota.channel.models.rayleigh import draw_correlations
from flower_ota.channel.radio import Radio
from flower_ota.channel.randomness import Streams


class StatisticsCache:
    """Keeps the last statistics of each architecture, since a trial's jobs follow each other."""

    def __init__(self) -> None:
        self._last: dict[bool, tuple[str, ChannelStatistics]] = {}

    def get(
        self, network: Network, radio: Radio, sizes: Sequence[int], streams: Streams, cellular: bool
    ) -> ChannelStatistics:
        """Return a trial's statistics towards the APs or the base stations."""
        key = repr((network, radio.pilot_power_dbm, radio.noise_dbm, list(sizes), streams))
        if cellular not in self._last or self._last[cellular][0] != key:
            self._last.pop(cellular, None)
            correlation = draw_correlations(network, draw_drop(network, sizes, streams), streams, cellular)
            pilot_power, noise_power = float(from_db(radio.pilot_power_dbm)), float(from_db(radio.noise_dbm))
            statistics = ChannelStatistics(correlation, assign_pilots(sizes), pilot_power, noise_power)
            self._last[cellular] = key, statistics
        return self._last[cellular][1]
