"""The devices' errors of timing and frequency in one exchange, and what they do to a resource element.

Each error is Gaussian with zero mean, and is drawn anew for each device and exchange. Nobody knows it, but
the pilots suffer it too, so a block's estimate absorbs the phase that it causes at the block's centre.
"""

import math
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.arrays import AnyArray, FloatArray, phasors
from flower_ota.channel.grid.grid import Grid
from flower_ota.channel.impairments.offsets import FrequencyError, TimingError
from flower_ota.channel.sound.sounding import Sounding


@dataclass(frozen=True, eq=False)
class Offsets:
    """The errors of the K scheduled devices.

    Attributes:
        delay_seconds: Their timing errors τ, (K,).
        frequency_hz: Their frequency errors ε, (K,).
        gain: The amplitude that stays on a subcarrier, (K,). It is sinc(ε/Δf) for a device that stands still.
        leak: The amplitude √(1 − sinc²) that the frequency error spreads onto other subcarriers, with the
            sign of ε, (K,).
    """

    delay_seconds: FloatArray
    frequency_hz: FloatArray
    gain: FloatArray
    leak: FloatArray

    @classmethod
    def draw(cls, grid: Grid, sounding: Sounding, stream_counter: int) -> "Offsets":
        """Draw an exchange's errors. A device's own do not depend on who else is scheduled."""
        radio = sounding.scenario.radio

        def normal(stream: str) -> FloatArray:
            draws = sounding.rng(stream, stream_counter).standard_normal(len(sounding.members))
            return np.asarray(draws[sounding.among_members])

        frequency_hz = radio.frequency_error_hz * normal(FrequencyError.stream)
        kept = np.sinc(frequency_hz / grid.ofdm.spacing_hz)
        # A channel that changes during a symbol leaks the share (π·f_D/Δf)²/6 of the power.
        leak_by_movement = (math.pi * grid.doppler_hz / grid.ofdm.spacing_hz) ** 2 / 6
        return cls(
            delay_seconds=1e-9 * radio.timing_error_ns * normal(TimingError.stream),
            frequency_hz=frequency_hz,
            gain=kept * math.sqrt(1 - leak_by_movement),
            leak=np.sign(frequency_hz) * np.sqrt((1 - kept**2).clip(min=0)),
        )

    def phasors(self, frequency_hz: FloatArray, seconds: FloatArray) -> AnyArray:
        """Return exp(−j2πfτ)·exp(j2πεt), (points, K), at some points (f, t) of the grid."""
        turns = np.outer(seconds, self.frequency_hz) - np.outer(frequency_hz, self.delay_seconds)
        return phasors(turns % 1)
