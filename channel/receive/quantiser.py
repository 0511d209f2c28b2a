"""The fronthaul's quantiser: Lloyd–Max levels for the real and imaginary parts, after a random rotation.

Model parameters are far from Gaussian, and one nearby device can fill all of an AP's antennas with the same
signal. So each stream is first rotated by seeded random phases and a Fourier transform, which the CPU undoes.
The quantiser then sees Gaussian numbers, and its errors are independent between streams. The fronthaul of
arXiv:2501.17874 is not quantised.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from flower_ota.channel.arrays import AnyArray, FloatArray

MOST_BITS = 12


@dataclass(frozen=True)
class Quantiser:
    """A scalar quantiser Q for a standard Gaussian input x.

    Attributes:
        levels: The reconstruction levels in ascending order, (2^bits,).
        distortion: The mean squared error r. By Bussgang's theorem, Q(x) is (1 − r)·x plus an uncorrelated
            error of the power r·(1 − r).
    """

    levels: FloatArray
    distortion: float

    @property
    def excess(self) -> float:
        """The ratio r/(1 − r) of quantisation noise to signal power, once the gain 1 − r is divided out."""
        return self.distortion / (1 - self.distortion)

    def nearest(self, values: AnyArray) -> AnyArray:
        """Return the level that is nearest to each real value."""
        thresholds = (self.levels[1:] + self.levels[:-1]) / 2
        return self.levels[np.searchsorted(thresholds, values)]

    def quantise_streams(self, streams: AnyArray, rng: np.random.Generator) -> AnyArray:
        """Return complex streams, (..., slots), as the CPU reconstructs them after quantisation.

        A stream is one antenna's signal or one local estimate. Its RMS reaches the CPU without error.
        """
        # The AP rotates each stream, and quantises its real and imaginary parts at unit variance.
        phasors = np.exp(2j * np.pi * rng.random(streams.shape))
        parts = np.ascontiguousarray(np.fft.fft(streams * phasors, norm="ortho")).view(float)
        rms = np.sqrt(np.mean(parts**2, axis=-1, keepdims=True))
        levels = self.nearest(parts / np.where(rms, rms, 1))

        # The CPU restores the scale, divides out the quantiser's gain, and undoes the rotation.
        rebuilt = (levels * rms / (1 - self.distortion)).view(complex)
        return np.asarray(np.fft.ifft(rebuilt, norm="ortho") / phasors)


@functools.cache
def lloyd_max(bits: int) -> Quantiser:
    """Return the quantiser of 2^bits levels with the least mean squared error for a standard Gaussian.

    Lloyd's algorithm starts from the quantiles of N(0, 3), which are optimal in the limit of many bits.
    """
    levels = np.sqrt(3) * ndtri((np.arange(2**bits) + 0.5) / 2**bits)
    for _ in range(1000):
        # Put the edges midway between the levels, and move each level to the centroid of its interval.
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        probability = np.diff(ndtr(edges))
        levels = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / probability
    return Quantiser(levels, float(1 - probability @ levels**2))
