"""What stays the same on the OFDM grid throughout a trial: the paths, the flight times and the nodes."""

import math

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import jv

from flower_ota.channel.arrays import FloatArray, IntArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.grid.nodes import MOST_NODES, Nodes, fewest_nodes
from flower_ota.channel.grid.ofdm import Ofdm
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.multipath import DelayProfile, FrequencyResponse
from flower_ota.channel.radio import Radio

# The error of the correlation over time, as a share of how far that correlation falls in an exchange.
_CORRELATION_TOLERANCE = 3e-3
_FLIGHT_BINS = 32


class Grid:
    """One trial's OFDM grid, for all K devices and L sites.

    Attributes:
        ofdm: Its settings.
        paths: The multipath channel's delay profile, or else a file's samples over frequency.
        flight_seconds: How much later a device's signal reaches each site than the one it is timed to, (K,
            L).
        doppler_hz: The largest Doppler shift f_D.
        frequency_nodes: The frequencies within a block at which the channel is computed.
        time_nodes: The times at which it is.
        element_hz: How far each of a block's E resource elements lies from its centre in frequency, (E,).
        element_seconds: The same in time, (E,).
        interpolation: The matrix, (E, Q), from the channel at the Q nodes to that at the elements. The nodes
            are all pairs of a time and a frequency, and the frequency runs fastest.
        centre: The same for the block's centre, (Q,).
        slope: The same for the derivative over time at the centre, in 1/s, (Q,).
        is_constant: Whether the channel is the same on all of a block's elements, offsets included.
    """

    def __init__(self, ofdm: Ofdm, radio: Radio, scene: Scene, fading: Fading, group: IntArray) -> None:
        self.ofdm = ofdm
        self.paths = fading.paths or DelayProfile.named("flat")
        self.flight_seconds = _flight_seconds(scene, fading, group)
        self.doppler_hz = radio.doppler_hz
        self.frequency_nodes = self._choose_frequency_nodes(fading.overview["gain"])
        self.time_nodes = self._choose_time_nodes()

        self.element_hz, self.element_seconds = ofdm.element_offsets()
        over_frequency = self.frequency_nodes.weights(self.element_hz)
        over_time = self.time_nodes.weights(self.element_seconds)
        self.interpolation = (over_time[:, :, None] * over_frequency[:, None]).reshape(len(over_time), -1)
        central_frequency = self.frequency_nodes.weights(np.zeros(1))[0]
        self.centre = np.kron(self.time_nodes.weights(np.zeros(1))[0], central_frequency)
        self.slope = np.kron(self.time_nodes.slope_weights(), central_frequency)
        self.is_constant = len(self.centre) == 1 and not (radio.timing_error_ns or radio.frequency_error_hz)

    def _choose_frequency_nodes(self, gain: FloatArray) -> Nodes:
        """A link's flight time counts with its share of the device's gain."""
        shares = gain / gain.sum(axis=1, keepdims=True).clip(min=1e-300)
        flights = np.zeros(1)
        flight_shares = np.ones(1)
        if self.flight_seconds.any():
            flight_shares, edges = np.histogram(self.flight_seconds, _FLIGHT_BINS, weights=shares)
            flights = (edges[1:] + edges[:-1]) / 2
        profile = self.paths
        if isinstance(profile, FrequencyResponse):
            profile = DelayProfile.named("exponential", 1e9 * profile.spread_seconds)
        delays = np.add.outer(flights, profile.delays).ravel()
        nodes = fewest_nodes(self.ofdm.block_hz, delays, np.outer(flight_shares, profile.powers).ravel())
        if nodes is None:
            raise _too_fast("block_subcarriers", "its delays and flight times")
        return nodes

    def _choose_time_nodes(self) -> Nodes:
        shifts = self.doppler_shifts(self.ofdm.block_seconds)
        nodes = fewest_nodes(self.ofdm.block_seconds, shifts, np.ones(len(shifts)))
        if nodes is None:
            raise _too_fast("block_length", "radio.speed_kmh")
        return nodes

    def doppler_shifts(self, seconds: float) -> FloatArray:
        """Return the shifts f_D·cos θ, in Hz, of enough waves to follow Jakes' model for so long.

        With J evenly spaced angles θ, the waves' mean correlation over Δt is J₀(x), where x = 2π·f_D·Δt. It
        is off by about 2·J_2J(x), which falls quickly once 2J is above x.
        """
        if self.doppler_hz == 0:
            return np.zeros(1)
        x = 2 * math.pi * self.doppler_hz * seconds
        count = 2 + int(x / 2)
        while 2 * abs(jv(2 * count, x)) > _CORRELATION_TOLERANCE * min(1, x**2 / 4):
            count += 1
        return np.asarray(self.doppler_hz * np.cos(np.pi * (np.arange(count) + 0.5) / count))


def _flight_seconds(scene: Scene, fading: Fading, group: IntArray) -> FloatArray:
    """A device is on time at its nearest AP, or at its own base station. In a file, at its strongest AP."""
    gain = fading.overview["gain"]
    if isinstance(fading.paths, FrequencyResponse):
        arrival = fading.paths.link_delays
        timed_to = gain.argmax(axis=1)
    elif fading.has_geometry:
        arrival = scene.distance_m / speed_of_light
        timed_to = arrival.argmin(axis=1)
    else:
        return np.zeros(gain.shape)
    if scene.cellular:
        timed_to = group
    return np.asarray((arrival - arrival[np.arange(len(arrival)), timed_to, None]) * (gain > 0))


def _too_fast(key: str, cause: str) -> InputError:
    return InputError(
        f"radio.ofdm.{key}: with {cause}, the channel changes so much within a block that {MOST_NODES} "
        "points cannot describe it, let alone one estimate. Give smaller blocks."
    )
