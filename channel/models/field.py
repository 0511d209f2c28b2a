"""Shadowing as a random field over the area, whose cost is linear in the number of devices.

Each site's field is a sum of M plane waves, read at a device's position x:

    S(x) = Σ_m (a_m·cos(2π f_m·x) + b_m·sin(2π f_m·x)) / √M,    with a_m, b_m ~ N(0, 1).

S(x) is exactly N(0, 1). Two points at the offset d have the correlation E{cos(2π f·d)}, which is the Fourier
transform of the frequencies' distribution. So the frequencies are drawn from the spectrum of 2^(−‖d‖/x₀).
Each has a whole number of cycles along both sides of the area, which makes the field wrap around.

The sites share the frequencies, and have independent amplitudes. Within one trial, the correlation of two
given points is off by about 1/√(2M), which is 0.016. That error is new in each trial, and averages out.
"""

import math

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.models.geometry import wrapped_distances

# In an area whose side is fewer decorrelation distances than this, too much of the spectrum of 2^(−d/x₀) is
# negative once it wraps around. A field's correlation would then be off by more than about 0.01.
SMALLEST_SIDE = 4
# From this side on, in decorrelation distances, the wrap-around no longer changes the spectrum.
_LARGE_SIDE = 32
# The points along each side at which the correlation of a smaller area is sampled.
_SPECTRUM_POINTS = 512
_WAVES = 2048
_DEVICES_PER_BATCH = 32


def draw_field(
    positions: FloatArray, sites: int, area_m: float, decorrelation_m: float, rng: np.random.Generator
) -> FloatArray:
    """Draw an independent field of unit variance for each site, and return it at the devices, (K, L).

    Args:
        positions: The devices' x and y in metres, (K, 2).
        sites: The number L of sites. A site's field does not depend on how many sites follow it.
        area_m: The side of the square area, in metres.
        decorrelation_m: The distance x₀ over which the correlation halves, in metres.
    """
    frequencies = draw_frequencies(area_m / decorrelation_m, rng)
    amplitudes = rng.standard_normal((sites, 2 * _WAVES)).T / math.sqrt(_WAVES)
    field = np.empty((len(positions), sites))
    for first in range(0, len(positions), _DEVICES_PER_BATCH):
        batch = slice(first, first + _DEVICES_PER_BATCH)
        cycles = positions[batch] / area_m @ frequencies.T
        # Without its whole cycles a phase is small, and its sine is accurate in the faster single precision.
        phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        field[batch] = np.concatenate([np.cos(phase), np.sin(phase)], axis=1) @ amplitudes
    return field


def draw_frequencies(side: float, rng: np.random.Generator) -> FloatArray:
    """Draw the waves' whole cycles along the area's x and y, (M, 2), for a `side` in units of x₀."""
    # One draw from each of M equally likely parts of the spectrum covers it more evenly than free draws do.
    quantiles = (np.arange(_WAVES) + 1 - rng.random(_WAVES)) / _WAVES
    if side < _LARGE_SIDE:
        return _frequencies_of_wrapped_area(side, quantiles)
    # In the plane, the spectrum of exp(−c·d) is isotropic, with P(2π‖f‖ > r) = c / √(c² + r²).
    radius = side * math.log(2) / (2 * np.pi) * np.sqrt(1 / quantiles**2 - 1)
    direction = rng.uniform(0, 2 * np.pi, _WAVES)
    return np.asarray(np.rint(radius[:, None] * np.column_stack([np.cos(direction), np.sin(direction)])))


def _frequencies_of_wrapped_area(side: float, quantiles: FloatArray) -> FloatArray:
    """Return the frequencies, (M, 2), at these quantiles of the spectrum of the wrapped correlation."""
    steps = np.fft.fftfreq(_SPECTRUM_POINTS, 1 / _SPECTRUM_POINTS)  # 0, 1, 2, …, −2, −1
    lattice = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    distance = wrapped_distances(lattice * side / _SPECTRUM_POINTS, np.zeros((1, 2)), side)
    spectrum = np.fft.fft2(2.0 ** -distance.reshape(_SPECTRUM_POINTS, -1)).real.ravel().clip(min=0)
    lowest_first = np.argsort((lattice**2).sum(axis=1), kind="stable")
    cumulative = np.cumsum(spectrum[lowest_first])
    return np.asarray(lattice[lowest_first[np.searchsorted(cumulative, quantiles * cumulative[-1])]])
