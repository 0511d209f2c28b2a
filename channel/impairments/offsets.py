"""Each device's errors of phase, timing and frequency. They are new in each round, and nobody knows them."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.impairments.base import Impairment
from flower_ota.channel.keys import Key
from flower_ota.channel.transmit.burst import Burst

# Slots go round this many subcarriers, which are spread evenly over the band.
SUBCARRIERS = 64


class PhaseError(Impairment):
    """A Gaussian phase, whose mean gain is exp(−σ²/2)."""

    keys = (Key("phase_error_deg", float, 0.0, (0, 360), 20),)
    stream = "phase errors"
    is_analogue = True

    def distort(self, burst: Burst, normal: AnyArray) -> Burst:
        """See `Impairment`."""
        return replace(burst, b=burst.b * np.exp(1j * np.deg2rad(self.radio.phase_error_deg) * normal))


class TimingError(Impairment):
    """A Gaussian delay τ within the cyclic prefix, which turns a slot at the frequency f by exp(−j2πfτ)."""

    keys = (Key("timing_error_ns", float, 0.0, (0, 1e6), 10),)
    stream = "timing errors"
    is_analogue = True

    def distort(self, burst: Burst, normal: AnyArray) -> Burst:
        """See `Impairment`."""
        place = (burst.first_slot + np.arange(SUBCARRIERS)) % SUBCARRIERS
        hertz = 1e6 * self.radio.bandwidth_mhz * ((place + 0.5) / SUBCARRIERS - 0.5)
        turns = np.exp(-2j * np.pi * np.outer(1e-9 * self.radio.timing_error_ns * normal, hertz))
        pairs = zip(burst.symbols, turns.astype(np.complex64), strict=True)
        return replace(burst, symbols=[each * np.resize(turn, len(each)) for each, turn in pairs])


class FrequencyError(Impairment):
    """A Gaussian offset f, which turns a slot by exp(j2πft), with t from the end of its block's pilots."""

    keys = (Key("frequency_error_hz", float, 0.0, (0, 1e9), 1e4),)
    stream = "frequency errors"
    is_analogue = True

    def distort(self, burst: Burst, normal: AnyArray) -> Burst:
        """See `Impairment`."""
        slots = 1 + (burst.first_slot + np.arange(len(burst.symbols[0]))) % burst.width
        radians = 2 * np.pi * self.value * slots / (1e6 * self.radio.bandwidth_mhz)
        pairs = zip(burst.symbols, normal, strict=True)
        return replace(
            burst, symbols=[each * np.exp(1j * own * radians).astype(np.complex64) for each, own in pairs]
        )
