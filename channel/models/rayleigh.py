"""The paper's correlated Rayleigh fading: from positions to the correlation matrices R."""

import numpy as np

from flower_ota.channel.arrays import from_db
from flower_ota.channel.models.fading import Fading, Scene
from flower_ota.channel.models.propagation import draw_shadowing_db, local_scattering, path_gain_db


def rayleigh(scene: Scene) -> Fading:
    """Return h ~ CN(0, R), with path loss, shadowing and local scattering in R."""
    model, distance_m = scene.network.propagation, scene.distance_m
    shadowing_db = draw_shadowing_db(scene.separation_m, distance_m.shape[1], model, scene.rng("shadowing"))
    correlation = local_scattering(scene.angle_rad, scene.antennas, np.deg2rad(model.angular_spread_deg))
    correlation *= from_db(path_gain_db(distance_m, model) + shadowing_db)[..., None, None]
    return Fading.gaussian(correlation)
