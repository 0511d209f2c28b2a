"""Channel knowledge at the devices, from a downlink pilot in each coherence block (`csi: reciprocity`).

The receiver listens to a group with a fixed beam m of unit norm, which uses one antenna of each site. Device
k then has the single channel g_k = mᴴh_k, of the variance S_k = Σ_l |m_l|²·β_kl. The sites send one pilot
symbol of the total power p through the same beam. The channel is the same in both directions, so the device
receives

    y_k = √p·g_k + n_k,    and its MMSE estimate is    ĝ_k = √p·S_k / (p·S_k + δ²) · y_k.

The estimate has the share κ_k = p·S_k / (p·S_k + δ²) of the channel's power, and its error has the rest.

Groups that send together each have a beam and a pilot of their own. A device inverts its channel in its own
group's beam, so those devices add up in phase. In the other beams it arrives with a random phase.
"""

import math
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray, white_blocks
from flower_ota.channel.covariance import ErrorCovariance
from flower_ota.channel.sound.estimation import ChannelStatistics


def weights_of_sites(gain: FloatArray) -> FloatArray:
    """Return the power w, (L,), with which each site's antenna counts, from the gains β, (K, L).

    A site counts if it is some device's best, and is weighted for the weakest such device.
    """
    linked = gain[gain.any(axis=1)]
    weights = np.zeros(gain.shape[1])
    np.maximum.at(weights, linked.argmax(axis=1), 1 / linked.max(axis=1))
    return weights


def _beams(correlation: ComplexArray, pilot: IntArray, serves: BoolArray) -> ComplexArray:
    """Return the beam of each pilot, (τp, L, N). `serves`, (K, L), marks the sites that serve each device.

    Different beams use antennas that lie far apart, and turn their phases from site to site at different
    rates. What one group leaks into another's beam then mostly cancels.
    """
    count = int(pilot.max()) + 1
    sites, antennas = correlation.shape[1:3]
    weights = weights_of_sites(correlation[..., 0, 0].real * serves)
    beams = np.zeros((count, sites, antennas), complex)
    for number, antenna in enumerate(np.linspace(0, antennas - 1, count).round().astype(int)):
        amplitudes = np.sqrt(weights * serves[pilot == number].any(axis=0))
        phases = np.exp(2j * np.pi * number * np.arange(sites) / count)
        beams[number, :, antenna] = phases * amplitudes / (np.linalg.norm(amplitudes) or 1)
    return beams


class ReciprocalStatistics(ChannelStatistics):
    """The statistics of estimates that the devices make by themselves.

    A design expects an estimate for each antenna. So ĝ is spread over the antennas of the device's beam in
    such a way that the beam gives ĝ again, and the errors likewise.

    Attributes:
        beams: The beam m of each pilot, (τp, L, N).
    """

    beams: ComplexArray

    @classmethod
    def like(
        cls, statistics: ChannelStatistics, group: IntArray, serves: BoolArray
    ) -> "ReciprocalStatistics":
        """Return the statistics of the same channels, from each device's group, (K,), and sites, (K, L)."""
        settings: dict[str, Any] = {key.name: getattr(statistics, key.name) for key in fields(statistics)}
        settings["pilot"] = np.unique(group, return_inverse=True)[1]
        reciprocal = cls(**settings)
        reciprocal.beams = _beams(reciprocal.correlation, reciprocal.pilot, serves)
        return reciprocal

    @cached_property
    def _antenna_gain(self) -> FloatArray:
        """The mean power of each device's channel at each antenna, (K, L, N)."""
        return np.diagonal(self.correlation, axis1=2, axis2=3).real

    @cached_property
    def _own_beam(self) -> ComplexArray:
        return self.beams[self.pilot]

    @cached_property
    def beam_gain(self) -> FloatArray:
        """The variance S of each device's channel in its own beam, (K,)."""
        return np.asarray((np.abs(self._own_beam) ** 2 * self._antenna_gain).sum(axis=(1, 2)))

    @cached_property
    def estimated_share(self) -> FloatArray:
        """The share ρ²κ of that variance which the estimate has at the time of the data, (K,)."""
        received = self.pilot_power * self.beam_gain
        share = np.ones(len(received)) if self.is_perfect else received / (received + self.noise_power)
        return self.persistence**2 * share

    def in_own_beam(self, h: AnyArray) -> AnyArray:
        """Return mᴴh, (..., K), for channels or their estimates, (..., K, L, N)."""
        return np.asarray(np.einsum("kln,...kln->...k", self._own_beam.conj(), h))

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
        """The covariances (1 − ρ²κ)·R, with which a device's own beam has the error (1 − ρ²κ)·S."""
        error_share = 1 - self.estimated_share
        return ErrorCovariance(error_share[:, None, None, None] * self.correlation, self.interference)

    def pilot_noise(self, rng: np.random.Generator, count: int) -> AnyArray:
        """Draw the noise in √mW at each device's own antenna, for `count` blocks, (B, K)."""
        noise = white_blocks(rng, count, (len(self.pilot),))
        noise *= math.sqrt(self.noise_power)
        return noise

    def observe_blocks(self, h: AnyArray, noise: AnyArray) -> AnyArray:
        """Return each device's observation y in √mW, (B, K), for the channels h, (B, K, L, N)."""
        return np.asarray(math.sqrt(self.pilot_power) * self.in_own_beam(h) + noise)

    @cached_property
    def _device_estimator(self) -> ComplexArray:
        received_power = self.pilot_power * self.beam_gain + self.noise_power
        covariance_with_y = math.sqrt(self.pilot_power) * self._own_beam * self._antenna_gain
        return np.asarray(self.persistence * covariance_with_y / received_power[:, None, None])

    def estimate_blocks(self, observations: AnyArray) -> AnyArray:
        """Return the estimates E{h | y} at the beam's antennas, times ρ, (B, K, L, N), from y, (B, K)."""
        return np.asarray(observations[..., None, None] * self._device_estimator)
