"""The fronthaul's quantiser: Lloyd–Max levels for I and Q, behind a random rotation.

Models are far from Gaussian, and one near device can fill all of an AP's antennas with the same signal.
So each stream is first turned by seeded phases and a Fourier transform, which the CPU undoes. The
quantiser then sees Gaussian numbers, and its errors are independent between streams.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from flower_ota.channel.arrays import AnyArray, FloatArray

MOST_BITS = 12


@dataclass(frozen=True)
class Quantiser:
    """The `levels` for a standard Gaussian, whose mean squared error is the `distortion` r."""

    levels: FloatArray
    distortion: float

    @property
    def excess(self) -> float:
        """r/(1 − r): the noise against the signal's power, once the gain 1 − r is divided out."""
        return self.distortion / (1 - self.distortion)

    def nearest(self, values: AnyArray) -> AnyArray:
        """Return the level that is nearest to each real value."""
        return self.levels[np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)]

    def quantise_streams(self, streams: AnyArray, rng: np.random.Generator) -> AnyArray:
        """Return what the CPU makes of complex streams (..., slots), each scaled by its own RMS."""
        turn = np.exp(2j * np.pi * rng.random(streams.shape))
        parts = np.ascontiguousarray(np.fft.fft(streams * turn, norm="ortho")).view(float)
        scale = np.sqrt(np.mean(parts**2, axis=-1, keepdims=True))
        levels = self.nearest(parts / np.where(scale, scale, 1))
        rebuilt = (levels * scale / (1 - self.distortion)).view(complex)
        return np.asarray(np.fft.ifft(rebuilt, norm="ortho") / turn)


@functools.cache
def lloyd_max(bits: int) -> Quantiser:
    """Return the best quantiser, by Lloyd's iteration from the levels that are best for many bits."""
    levels = np.sqrt(3) * ndtri((np.arange(2**bits) + 0.5) / 2**bits)
    for _ in range(1000):
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        mass = np.diff(ndtr(edges))
        levels = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / mass
    return Quantiser(levels, float(1 - mass @ levels**2))
