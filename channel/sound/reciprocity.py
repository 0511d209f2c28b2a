"""Channel knowledge at the devices, from one downlink pilot in each coherence block (`csi: reciprocity`).

Truncated channel inversion listens with one antenna, or with a fixed sum over the first antennas of several
sites, whose weights √w_l have Σw_l = 1. Device k then has the single channel g_k = Σ_l √w_l·h_kl, of the
variance S_k = Σ_l w_l·β_kl. The sites send one pilot symbol of the total power p with the same weights. The
channel is the same in both directions, so the device receives

    y_k = √p·g_k + n_k,    and its MMSE estimate is    ĝ_k = √p·S_k / (p·S_k + δ²) · y_k.

The estimate has the share κ_k = p·S_k / (p·S_k + δ²) of the channel's power, and its error has the rest.
"""

import math
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, FloatArray, white_blocks
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.sound.estimation import ChannelStatistics


def weights_of_sites(gain: FloatArray) -> FloatArray:
    """Return the power w, (L,), with which each site's first antenna counts, from the gains β, (K, L).

    A site counts if it is some device's best, and is weighted for the weakest such device.
    """
    linked = gain[gain.any(axis=1)]
    weights = np.zeros(gain.shape[1])
    np.maximum.at(weights, linked.argmax(axis=1), 1 / linked.max(axis=1))
    return weights


class ReciprocalStatistics(ChannelStatistics):
    """The statistics of estimates that the devices make by themselves.

    A design expects an estimate for each antenna. So ĝ is spread over the sites' first antennas in such a
    way that the weighted sum gives ĝ again, and the errors likewise.
    """

    @classmethod
    def like(cls, statistics: ChannelStatistics, serves: BoolArray) -> "ReciprocalStatistics":
        """Return the statistics of the same channels, of which the sites marked in `serves` send a pilot."""
        settings: dict[str, Any] = {key.name: getattr(statistics, key.name) for key in fields(statistics)}
        settings["pilot"] = np.zeros_like(statistics.pilot)
        reciprocal = cls(**settings)
        reciprocal._serves = serves
        return reciprocal

    _serves: BoolArray

    @cached_property
    def _first_antenna_gain(self) -> FloatArray:
        return np.asarray(self.correlation[..., 0, 0].real * self._serves)

    @cached_property
    def _weights(self) -> FloatArray:
        weights = weights_of_sites(self._first_antenna_gain)
        return weights / weights.sum() if weights.any() else weights

    @cached_property
    def _received_power(self) -> FloatArray:
        """The power p·S + δ² of each device's observation, (K,)."""
        return np.asarray(self.pilot_power * self._first_antenna_gain @ self._weights + self.noise_power)

    def among(self, sending: BoolArray) -> "ReciprocalStatistics":
        """Return these very statistics, since no device disturbs another's estimate."""
        return self

    @property
    def has_crowded_pilots(self) -> bool:
        """The devices send no pilots, so they cannot crowd any."""
        return False

    @property
    def pilot_energy(self) -> FloatArray:
        """The devices radiate nothing for their estimates."""
        return np.zeros(len(self.pilot))

    @cached_property
    def error_covariance(self) -> ErrorCovariance:
        """The covariances (1 − ρ²κ)·R, with which the weighted sum has the error (1 − ρ²κ)·S."""
        share = np.ones(len(self.pilot)) if self.is_perfect else 1 - self.noise_power / self._received_power
        error_share = 1 - self.persistence**2 * share
        return ErrorCovariance(error_share[:, None, None, None] * self.correlation, self.interference)

    def pilot_noise(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw the noise in √mW at each device's own antenna, for `count` blocks, (B, K)."""
        noise = white_blocks(rng, count, (len(self.pilot),))
        noise *= math.sqrt(self.noise_power)
        return noise

    def observe_blocks(self, h: AnyArray, noise: AnyArray) -> AnyArray:
        """Return each device's observation y in √mW, (B, K), for the channels h, (B, K, L, N)."""
        return np.asarray(math.sqrt(self.pilot_power) * (h[..., 0] @ np.sqrt(self._weights)) + noise)

    def estimate_blocks(self, observations: AnyArray) -> AnyArray:
        """Return the estimates E{h | y}, times ρ, (B, K, L, N), from the observations y, (B, K)."""
        covariance_with_y = np.sqrt(self.pilot_power * self._weights) * self._first_antenna_gain
        estimator = self.persistence * covariance_with_y / self._received_power[:, None]
        h_hat = np.zeros((len(observations), *self.correlation.shape[:3]), complex)
        h_hat[..., 0] = observations[..., None] * estimator
        return h_hat
