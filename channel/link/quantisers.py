"""How a digital device rounds its symbols. Each returns what the server gets, and its error's variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.receive.quantiser import lloyd_max
from flower_ota.channel.rotation import random_signs, rotated, unrotated

EXACT_BITS = 32


def over_range(symbols: Vector, bits: int, rng: np.random.Generator) -> tuple[Vector, float]:
    """Round at random, without bias, to even levels between the lowest and the highest symbol."""
    low, step = symbols.min(), np.ptp(symbols) / np.float32(2**bits - 1)
    if step == 0:
        return symbols, 0.0
    place = (symbols - low) / step
    below = np.floor(place)
    rest = place - below
    rounded: Vector = low + step * (below + (rng.random(len(rest), np.float32) < rest))
    return rounded, float(step) ** 2 * float(np.vdot(rest, 1 - rest)) / len(rest)


def after_rotation(symbols: Vector, bits: int, rng: np.random.Generator) -> tuple[Vector, float]:
    """Rotate with the device's own signs, take Lloyd–Max levels q, and scale them by ‖x‖²/⟨x, q⟩.

    This is after Vargaftik and others' DRIVE and EDEN. The error over the signal is r/(1 − r).
    """
    quantiser, signs = lloyd_max(bits), random_signs(rng, len(symbols))
    x = rotated(symbols, signs)
    power = float(x @ x) / len(x)
    if power == 0:
        return symbols, 0.0
    levels = quantiser.nearest(x / np.sqrt(power)).astype(np.float32)
    return unrotated(levels * ((x @ x) / (x @ levels)), signs), quantiser.excess * power


class Rounding(NamedTuple):
    """`numbers` of 32 bits go with the levels, to say what they stand for."""

    apply: Callable[[Vector, int, np.random.Generator], tuple[Vector, float]]
    numbers: int


QUANTISERS = {"range": Rounding(over_range, 2), "rotated": Rounding(after_rotation, 1)}
