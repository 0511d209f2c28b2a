"""Other pilot assignments than the paper's. The receiver chooses them, and so knows them."""

import numpy as np

from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.sound.estimation import ChannelStatistics


class PilotAssignment(Impairment):
    """`orthogonal` has τp = K. `greedy` gives each device in turn the pilot least used at its best site."""

    key = "pilots"

    def statistics(self, statistics: ChannelStatistics) -> ChannelStatistics:
        """See `Impairment`."""
        pilot = np.arange(len(statistics.pilot))
        if self.radio.pilots == "greedy":
            load = np.zeros((statistics.pilot_length, statistics.gain.shape[1]))
            users = np.zeros(len(load))  # settles ties, as between dead links
            for device, gain in enumerate(statistics.gain):
                pilot[device] = np.lexsort((users, load[:, gain.argmax()]))[0]
                load[pilot[device]] += gain
                users[pilot[device]] += 1
        return statistics.changed(pilot=pilot)
