"""The multipath channels of one exchange, at any time and frequency of the grid.

A path's fading follows Jakes' model. It is a sum of J waves with Doppler shifts f_j and Gaussian amplitudes,

    g(t) = Σ_j w_j · exp(j2πf_j·t) / √J,    w_j ~ CN(0, R).

All blocks of an exchange are read from the same waves, so neighbouring blocks have similar channels.
"""

import math

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, phasors
from flower_ota.channel.grid.grid import Grid
from flower_ota.channel.models.multipath import FrequencyResponse
from flower_ota.channel.sound.sounding import Sounding


class Paths:
    """The I paths from each of K scheduled devices to L sites with N antennas.

    Args:
        grid: The trial's grid.
        sounding: The scheduled devices.
        stream_counter: The running count of exchanges, which picks the fading.
        seconds: How long the exchange lasts.

    Attributes:
        flight_seconds: The flight times of these links, (K, L).
        delays: The delays of the paths, (I,). A file's samples have none of their own.
        powers: Their shares of a link's power, (I,).
    """

    def __init__(self, grid: Grid, sounding: Sounding, stream_counter: int, seconds: float) -> None:
        self._weights = grid.paths.weights
        self._shifts = grid.doppler_shifts(seconds)
        self.flight_seconds = grid.flight_seconds[sounding.devices, sounding.sites]
        if isinstance(grid.paths, FrequencyResponse):
            samples = grid.paths.draw(sounding.scenario.streams.get("fading", stream_counter))
            amplitudes = samples[:, sounding.devices, sounding.sites]
            self.delays = np.zeros(len(samples))
            self.powers = np.full(len(samples), 1 / len(samples))
        else:
            self.delays = grid.paths.delays
            self.powers = grid.paths.powers
            amplitudes = sounding.draw_paths(stream_counter, len(self._shifts) * len(self.delays))
        self._shape = (len(self.delays), *amplitudes.shape[1:])
        self._amplitudes = np.ascontiguousarray(amplitudes, np.complex64).reshape(len(self._shifts), -1)

    def fading_at(self, seconds: FloatArray) -> AnyArray:
        """Return a new array with the paths' fading g(t) at T times, (T, I, K, L, N)."""
        waves = phasors(np.outer(seconds, self._shifts)) / np.float32(math.sqrt(len(self._shifts)))
        return np.asarray(waves @ self._amplitudes).reshape(len(seconds), *self._shape)

    def add_up(self, fading: AnyArray, frequency_hz: FloatArray, paths: AnyArray | None = None) -> AnyArray:
        """Return Σ_i √p_i·g_i·exp(−j2πf·τ_i), (F, K, L, N), from the `fading` g, (I, K, L, N).

        The flight times are not included. If `fading` holds only some `paths`, give their numbers.
        """
        weights = self._weights(frequency_hz).astype(np.complex64)
        if paths is not None:
            weights = weights[:, paths]
        return np.asarray(weights @ fading.reshape(len(fading), -1)).reshape(-1, *fading.shape[1:])

    def flight_phasors(self, frequency_hz: FloatArray) -> AnyArray:
        """Return exp(−j2πf·τ_kl), (F, K, L), at F frequencies."""
        return phasors(np.multiply.outer(-frequency_hz, self.flight_seconds, dtype=np.float32))
