"""The channel estimates of a block while its devices fall silent one by one, as on a digital link."""

import functools

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, IntArray
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.sound.estimation import ChannelStatistics
from flower_ota.channel.sound.sounding import BlockChannels


class _Knowledge:
    """Values for each device, (K, ...), and who had sent a pilot when they were found."""

    def __init__(self, values: AnyArray) -> None:
        self.values = values
        self.sent_pilots = np.ones(len(values), bool)


class SenderEstimates:
    """What the receiver knows of the devices that sent a pilot, in the blocks of one exchange.

    A device that falls silent stops contaminating its pilot, and changes nothing for the other pilots. So
    only the devices that share its pilot are estimated anew. The rows of silent devices mean nothing.

    Args:
        statistics: The statistics for when all K devices send their pilots.
    """

    def __init__(self, statistics: ChannelStatistics) -> None:
        self._statistics = statistics
        self._is_shared = (np.bincount(statistics.pilot) > 1) & (not statistics.is_perfect)
        self._estimates: dict[int, _Knowledge] = {}
        self._errors = _Knowledge(statistics.error_covariance.matrices)
        # All blocks ask for the same few devices in a row.
        self._statistics_of = functools.lru_cache(1)(
            lambda devices: statistics.of_senders(np.frombuffer(devices, np.int64))
        )

    def h_hat(self, block: int, channels: BlockChannels, sent_pilots: BoolArray) -> ComplexArray:
        """Return a block's estimates ĥ, (K, L, N), from its `channels`. A later call may change the array."""
        if block not in self._estimates:
            self._estimates[block] = _Knowledge(channels.estimate(self._statistics)[0])
        known = self._estimates[block]
        devices = self._outdated(known, sent_pilots)
        if len(devices):
            statistics = self._statistics_of(devices.tobytes())
            noise = channels.pilot_noise[:, np.unique(self._statistics.pilot[devices])]
            observations = statistics.observe_blocks(channels.h_at_pilots[:, devices], noise)
            known.values[devices] = statistics.estimate_blocks(observations)[0]
        known.sent_pilots = sent_pilots.copy()
        return known.values

    def errors(self, sent_pilots: BoolArray) -> ErrorCovariance:
        """Return the covariances of the estimation errors, which hold until the next call."""
        known = self._errors
        devices = self._outdated(known, sent_pilots)
        if len(devices):
            if known.values is self._statistics.error_covariance.matrices:  # Later rounds need these again.
                known.values = known.values.copy()
            known.values[devices] = self._statistics_of(devices.tobytes()).error_covariance.matrices
        known.sent_pilots = sent_pilots.copy()
        return ErrorCovariance(known.values, self._statistics.interference)

    def _outdated(self, known: _Knowledge, sent_pilots: BoolArray) -> IntArray:
        """Return the senders whose pilot is no longer sent by the same devices."""
        pilot = self._statistics.pilot
        has_changed = np.zeros(len(self._is_shared), bool)
        has_changed[pilot[known.sent_pilots != sent_pilots]] = True
        return np.flatnonzero((has_changed & self._is_shared)[pilot] & sent_pilots).astype(np.int64)
