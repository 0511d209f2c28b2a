"""Synchronisation errors: each device's offsets in phase, timing and frequency.

Each offset is Gaussian with zero mean, and its setting gives the standard deviation. It is drawn anew for
each device and exchange, and neither the device nor the receiver knows it. On the OFDM grid,
`grid/offsets.py` takes the place of the timing and frequency errors here.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Key
from flower_ota.channel.transmit.transmission import Transmission

# Slot d is sent on subcarrier d mod 64. The subcarriers are spread evenly over the band.
SUBCARRIERS = 64


class PhaseError(Impairment):
    """A phase offset φ ~ N(0, σ²). With σ in radians, it scales a device's mean gain by exp(−σ²/2)."""

    keys = (Key("phase_error_deg", (0, 360), 20),)
    stream = "phase errors"
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission with each sender's coefficient b multiplied by exp(jφ)."""
        phasors = np.exp(1j * np.deg2rad(self.radio.phase_error_deg) * normal)
        return replace(transmission, b=transmission.b * phasors)


class TimingError(Impairment):
    """A delay τ that stays within the cyclic prefix, so that it only rotates each subcarrier's phase."""

    keys = (Key("timing_error_ns", (0, 1e6), 10),)
    stream = "timing errors"
    is_part_of_grid = True
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission with a symbol at the baseband frequency f multiplied by exp(−j2πfτ)."""
        subcarrier = (transmission.first_slot + np.arange(SUBCARRIERS)) % SUBCARRIERS
        frequency_hz = 1e6 * self.radio.bandwidth_mhz * ((subcarrier + 0.5) / SUBCARRIERS - 0.5)
        delay_s = 1e-9 * self.radio.timing_error_ns * normal
        phasors = np.exp(-2j * np.pi * np.outer(delay_s, frequency_hz)).astype(np.complex64)
        # A sender's phasors repeat after one cycle through the subcarriers.
        in_slots = phasors[:, np.arange(transmission.slots) % SUBCARRIERS]
        return replace(
            transmission, symbols=[np.multiply(transmission.stacked_symbols(), in_slots, order="C")]
        )


class FrequencyError(Impairment):
    """A carrier frequency offset f, whose phase error grows from the end of each block's pilots."""

    keys = (Key("frequency_error_hz", (0, 1e9), 1e4),)
    stream = "frequency errors"
    is_part_of_grid = True
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """Return the transmission with a symbol at the time t after the pilots multiplied by exp(j2πft)."""
        slots = transmission.first_slot + np.arange(transmission.slots)
        slots_since_pilots = 1 + slots % transmission.width
        # This is the phase for an offset of one standard deviation. A slot lasts 1/bandwidth.
        radians = 2 * np.pi * self.value * slots_since_pilots / (1e6 * self.radio.bandwidth_mhz)
        symbols = transmission.stacked_symbols().astype(np.complex64)
        for row, offset in zip(symbols, normal, strict=True):
            row *= np.exp(1j * offset * radians).astype(np.complex64)
        return replace(transmission, symbols=[symbols])
