"""Rician fading with an unknown phase, and the urban microcell figures of arXiv:1805.07972.

    h = √(βκ/(κ+1))·e^{jφ}·a(angle) + CN(0, R/(κ+1)),    κ = 10^(1.3 − 0.003d),

with φ uniform in each block. A link has line of sight with the probability max(1 − d/300, 0), and else
κ = 0. Since φ is not known, the linear MMSE estimator is that for Rayleigh fading with R/(κ+1) + h̄h̄ᴴ.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray, ComplexArray, from_db
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.propagation import draw_shadowing_db, local_scattering


def with_line_of_sight(scattered: ComplexArray, direct: ComplexArray) -> Fading:
    """Return CN(0, `scattered`) plus the path `direct` (K, L, N), whose phase is new in each block."""
    diffuse = Fading.gaussian(scattered)

    def draw(rng: np.random.Generator, count: int) -> AnyArray:
        h = diffuse.draw(rng, count)
        phase = np.exp(2j * np.pi * rng.random((count, *direct.shape[:2], 1))).astype(h.dtype)
        h += phase * direct.astype(h.dtype)
        return h

    return Fading(scattered + direct[..., None] * direct[..., None, :].conj(), draw)


def rician(scene: Scene) -> Fading:
    """Return the model, in which line of sight and shadowing are drawn once a trial."""
    model, distance_m, angle_rad = scene.network.propagation, scene.distance_m, scene.angle_rad
    sees = scene.rng("line of sight").random(distance_m.shape) < 1 - distance_m / 300
    unit = replace(model, shadowing_db=1)
    shadowing = draw_shadowing_db(scene.separation_m, distance_m.shape[1], unit, scene.rng("shadowing"))
    decades = np.log10(distance_m)
    gain = from_db(
        np.where(sees, -30.18 - 26 * decades + 4 * shadowing, -34.53 - 38 * decades + 10 * shadowing)
    )
    kappa = sees * 10 ** (1.3 - 0.003 * distance_m)
    scattered = local_scattering(angle_rad, scene.antennas, np.deg2rad(model.angular_spread_deg))
    scattered *= (gain / (kappa + 1))[..., None, None]
    steering = np.exp(1j * np.pi * np.sin(angle_rad)[..., None] * np.arange(scene.antennas))
    return with_line_of_sight(scattered, np.sqrt(gain * kappa / (kappa + 1))[..., None] * steering)
