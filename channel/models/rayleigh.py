"""The correlated Rayleigh fading of arXiv:2501.17874, Sections II-B and V."""

import numpy as np

from flower_ota.channel.arrays import from_db
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.propagation import local_scattering, path_gain_db


def rayleigh(scene: Scene) -> Fading:
    """Return the fading h ~ CN(0, R) for the scene's positions.

    Each link's R, (N, N), is the correlation matrix of the local scattering model times the large-scale
    fading β, which consists of path loss and shadowing. So tr(R)/N = β.
    """
    model = scene.network.propagation
    distance_m = scene.distance_m
    shadowing_db = scene.shadowing(model.shadowing_db)
    correlation = local_scattering(scene.angle_rad, scene.antennas, np.deg2rad(model.angular_spread_deg))
    correlation *= from_db(path_gain_db(distance_m, model) + shadowing_db)[..., None, None]
    return Fading.gaussian(correlation)
