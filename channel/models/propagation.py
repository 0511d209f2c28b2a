"""Large-scale fading and spatial correlation (arXiv:2501.17874, Section V)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import jv

from flower_ota.channel.arrays import ComplexArray, FloatArray
from flower_ota.channel.checks import normalise_choice, positive, within


@dataclass(frozen=True)
class Propagation:
    """The 3GPP urban microcell model with Gaussian local scattering.

    A link of d metres has the large-scale fading β = β₀ − 10α·log₁₀(d) + S in dB, where S is the shadowing.
    The defaults are those of arXiv:2501.17874, Section V.

    Attributes:
        reference_gain_db: The gain β₀ at 1 m, in dB.
        exponent: The path-loss exponent α.
        shadowing_db: The standard deviation of S, in dB.
        decorrelation_m: The distance between devices over which the correlation of S halves, in metres.
        angular_spread_deg: The standard deviation of the angles of arrival, in degrees.
        shadowing_method: How S is drawn: `exact`, or `field`, which is for thousands of devices.
    """

    reference_gain_db: float = -30.5
    exponent: float = 3.67
    shadowing_db: float = 4.0
    decorrelation_m: float = 9.0
    angular_spread_deg: float = 15.0
    shadowing_method: str = "exact"

    def __post_init__(self) -> None:
        within("reference_gain_db", self.reference_gain_db, -200, 0)
        within("exponent", self.exponent, 0, 10)
        within("shadowing_db", self.shadowing_db, 0, 30)
        positive("decorrelation_m", self.decorrelation_m)
        within("angular_spread_deg", self.angular_spread_deg, 0, 360)
        normalise_choice(self, "shadowing_method", ("exact", "field"))


def path_gain_db(distance_m: FloatArray, model: Propagation) -> FloatArray:
    """Return β₀ − 10α·log₁₀(d / 1 m), for distances that include the height difference."""
    return model.reference_gain_db - 10 * model.exponent * np.log10(distance_m)


def local_scattering(angle_rad: FloatArray, antennas: int, spread_rad: float) -> ComplexArray:
    """Return the spatial correlation of a half-wavelength linear array, (..., N, N), with a unit diagonal.

    In the Gaussian local scattering model, entry (m, n) is E{exp(jπ(m − n)·sin(φ + Δ))} for Δ ~ N(0, σ²). By
    the Jacobi–Anger expansion, that is exactly

        Σ_i J_i(π(m − n))·exp(−i²σ²/2)·exp(j·i·φ),

    where J_i is the Bessel function of order i. The usual small-angle formula is far off for large arrays.

    Args:
        angle_rad: The nominal angles of arrival φ in radians, of any shape.
        antennas: The number N of antennas.
        spread_rad: The angular standard deviation σ in radians.
    """
    # End the series where either the Bessel factor or the Gaussian factor has fallen below rounding.
    largest_argument = math.pi * (antennas - 1)
    highest_order = largest_argument + 12 * largest_argument ** (1 / 3) + 12
    if spread_rad > 0:
        highest_order = min(highest_order, 9 / spread_rad)
    order = np.arange(-math.ceil(highest_order), math.ceil(highest_order) + 1)

    # The angles are taken in batches to limit the memory.
    lag = np.arange(antennas)
    coefficients = jv(order[:, None], np.pi * lag) * np.exp(-0.5 * (order[:, None] * spread_rad) ** 2)
    angles = angle_rad.reshape(-1, 1)
    matrices = np.empty((len(angles), antennas, antennas), complex)
    batches = 1 + len(angles) // 4096
    for batch, result in zip(np.array_split(angles, batches), np.array_split(matrices, batches), strict=True):
        # Sum the series for each lag m − n ≥ 0. The orders i and −i have conjugate factors.
        factors = np.exp(1j * batch * order[order >= 0])
        first_column = np.concatenate([factors[:, :0:-1].conj(), factors], axis=1) @ coefficients
        # Each matrix is Hermitian and Toeplitz, so its first column gives all of its entries.
        all_lags = np.concatenate([first_column[:, :0:-1].conj(), first_column], axis=1)
        result[:] = np.take(all_lags, lag[:, None] - lag + antennas - 1, axis=1)
    return matrices.reshape(*angle_rad.shape, antennas, antennas)
