"""Rician fading with an unknown phase, with the urban microcell parameters of arXiv:1805.07972.

    h = h̄·exp(jφ) + CN(0, R/(κ + 1)),    h̄ = √(βκ/(κ + 1))·a,    κ = 10^(1.3 − 0.003d)

Here a is the array's steering vector, κ is the Rician factor, d is the distance in metres, and R is the local
scattering matrix with tr(R)/N = β. A link has line of sight with the probability max(1 − d/300, 0), and
otherwise κ = 0. The phase φ is uniform and new in each coherence block. Since the receiver does not know it,
the linear MMSE estimator is that for Rayleigh fading with the correlation R/(κ + 1) + h̄h̄ᴴ.
"""

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, from_db
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.propagation import local_scattering


def with_line_of_sight(scattered: ComplexArray, direct: ComplexArray) -> Fading:
    """Return Rayleigh fading plus a direct path whose phase is new in each coherence block.

    Args:
        scattered: The correlation matrices of the Rayleigh part, (K, L, N, N).
        direct: The direct path h̄, (K, L, N).
    """
    diffuse = Fading.gaussian(scattered)

    def draw(rng: np.random.Generator, count: int) -> AnyArray:
        h = diffuse.draw(rng, count)
        phase = np.exp(2j * np.pi * rng.random((count, *direct.shape[:2], 1))).astype(h.dtype)
        h += phase * direct.astype(h.dtype)
        return h

    correlation = np.asarray(direct[..., None] * direct[..., None, :].conj(), complex)
    correlation += scattered
    return Fading(correlation, draw)


def rician(scene: Scene) -> Fading:
    """Return the Rician fading for the scene's positions. Line of sight and shadowing last for the trial."""
    model = scene.network.propagation
    distance_m = scene.distance_m
    angle_rad = scene.angle_rad
    has_line_of_sight = scene.rng("line of sight").random(distance_m.shape) < 1 - distance_m / 300

    # The shadowing is drawn with unit variance, and scaled to 4 dB with line of sight and 10 dB without.
    shadowing = scene.shadowing(1)
    line_of_sight_db = -30.18 - 26 * np.log10(distance_m) + 4 * shadowing
    blocked_db = -34.53 - 38 * np.log10(distance_m) + 10 * shadowing
    gain = from_db(np.where(has_line_of_sight, line_of_sight_db, blocked_db))

    # The Rician factor divides the gain between the direct path and the scattered paths.
    kappa = has_line_of_sight * 10 ** (1.3 - 0.003 * distance_m)
    scattered = local_scattering(angle_rad, scene.antennas, np.deg2rad(model.angular_spread_deg))
    scattered *= (gain / (kappa + 1))[..., None, None]
    steering = np.exp(1j * np.pi * np.sin(angle_rad)[..., None] * np.arange(scene.antennas))
    return with_line_of_sight(scattered, np.sqrt(gain * kappa / (kappa + 1))[..., None] * steering)
