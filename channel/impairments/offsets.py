"""Each device's errors of phase, timing and frequency. They are new in each round, and nobody knows them."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Key
from flower_ota.channel.transmit.transmission import Transmission

# Slots go round this many subcarriers, which are spread evenly over the band.
SUBCARRIERS = 64


class PhaseError(Impairment):
    """A Gaussian phase, whose mean gain is exp(−σ²/2)."""

    keys = (Key("phase_error_deg", (0, 360), 20),)
    stream = "phase errors"
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """See `Impairment`."""
        return replace(
            transmission, b=transmission.b * np.exp(1j * np.deg2rad(self.radio.phase_error_deg) * normal)
        )


class TimingError(Impairment):
    """A Gaussian delay τ within the cyclic prefix, which turns a slot at the frequency f by exp(−j2πfτ)."""

    keys = (Key("timing_error_ns", (0, 1e6), 10),)
    stream = "timing errors"
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """See `Impairment`."""
        place = (transmission.first_slot + np.arange(SUBCARRIERS)) % SUBCARRIERS
        hertz = 1e6 * self.radio.bandwidth_mhz * ((place + 0.5) / SUBCARRIERS - 0.5)
        turns = np.exp(-2j * np.pi * np.outer(1e-9 * self.radio.timing_error_ns * normal, hertz))
        pairs = zip(transmission.symbols, turns.astype(np.complex64), strict=True)
        return replace(transmission, symbols=[each * np.resize(turn, len(each)) for each, turn in pairs])


class FrequencyError(Impairment):
    """A Gaussian offset f, which turns a slot by exp(j2πft), with t from the end of its block's pilots."""

    keys = (Key("frequency_error_hz", (0, 1e9), 1e4),)
    stream = "frequency errors"
    is_analogue = True

    def distort(self, transmission: Transmission, normal: AnyArray) -> Transmission:
        """See `Impairment`."""
        slots = 1 + (transmission.first_slot + np.arange(len(transmission.symbols[0]))) % transmission.width
        radians = 2 * np.pi * self.value * slots / (1e6 * self.radio.bandwidth_mhz)
        pairs = zip(transmission.symbols, normal, strict=True)
        return replace(
            transmission,
            symbols=[each * np.exp(1j * own * radians).astype(np.complex64) for each, own in pairs],
        )
