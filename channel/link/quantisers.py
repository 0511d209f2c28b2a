"""The quantisers with which a device on a digital uplink turns its symbols into bits.

Each takes the symbols, (D,), the number of bits for each symbol, and the device's random stream. It returns
the symbols as the server reconstructs them, (D,), and the variance of the error in one symbol.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.receive.quantiser import lloyd_max
from flower_ota.channel.rotation import random_signs, rotated, unrotated

# With this many bits, a single-precision number is sent as it is.
EXACT_BITS = 32


def over_range(symbols: Vector, bits: int, rng: np.random.Generator) -> tuple[Vector, float]:
    """Round stochastically to 2^bits evenly spaced levels between the lowest and the highest symbol.

    A symbol that lies the fraction p of a step Δ above a level is rounded up with the probability p. The
    error then has zero mean and the variance Δ²·p·(1 − p).
    """
    lowest = symbols.min()
    step = np.ptp(symbols) / np.float32(2**bits - 1)
    if step == 0:
        return symbols, 0.0
    position = (symbols - lowest) / step
    level_below = np.floor(position)
    p = position - level_below
    rounded: Vector = lowest + step * (level_below + (rng.random(len(p), np.float32) < p))
    return rounded, float(step) ** 2 * float(np.vdot(p, 1 - p)) / len(p)


def after_rotation(symbols: Vector, bits: int, rng: np.random.Generator) -> tuple[Vector, float]:
    """Rotate the symbols at random, so that they are nearly Gaussian, and round them to Lloyd–Max levels.

    This follows DRIVE and EDEN by Vargaftik and others. The levels q of the rotated vector x are scaled by
    ‖x‖²/⟨x, q⟩, which removes the bias. The error then has r/(1 − r) times the signal's power, where r is the
    distortion of the Lloyd–Max quantiser.
    """
    quantiser = lloyd_max(bits)
    signs = random_signs(rng, len(symbols))
    x = rotated(symbols, signs)
    power = float(x @ x) / len(x)
    if power == 0:
        return symbols, 0.0
    levels = quantiser.nearest(x / np.sqrt(power)).astype(np.float32)
    return unrotated(levels * ((x @ x) / (x @ levels)), signs), quantiser.excess * power


class Rounding(NamedTuple):
    """A quantiser that a scheme can name.

    Attributes:
        apply: The function that quantises.
        numbers: How many 32-bit numbers the device sends beside the levels: the range's ends, or a scale.
    """

    apply: Callable[[Vector, int, np.random.Generator], tuple[Vector, float]]
    numbers: int


QUANTISERS = {"range": Rounding(over_range, 2), "rotated": Rounding(after_rotation, 1)}
