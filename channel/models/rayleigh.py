"""The paper's correlated Rayleigh fading: from positions to the correlation matrices R."""

import numpy as np

from flower_ota.channel.arrays import ComplexArray, from_db
from flower_ota.channel.models.geometry import wrapped_distances, wrapped_offsets
from flower_ota.channel.models.network import Drop, Network
from flower_ota.channel.models.propagation import draw_shadowing_db, local_scattering, path_gain_db
from flower_ota.channel.randomness import Streams


def draw_correlations(network: Network, drop: Drop, streams: Streams, cellular: bool) -> ComplexArray:
    """Return R (K, L, N, N) towards the APs, or towards the base stations that serve a group."""
    if cellular:
        sites, antennas, purpose = drop.stations[: drop.group.max() + 1], network.bs_antennas, "bs shadowing"
    else:
        sites, antennas, purpose = drop.aps, network.ap_antennas, "ap shadowing"
    model = network.propagation
    offsets = wrapped_offsets(drop.devices, sites, network.area_m)
    distance_m = np.hypot(np.linalg.norm(offsets, axis=-1), network.height_m)
    separation_m = wrapped_distances(drop.devices, drop.devices, network.area_m)
    shadowing_db = draw_shadowing_db(separation_m, len(sites), model, streams.get(purpose))
    gain = from_db(path_gain_db(distance_m, model) + shadowing_db)
    angle_rad = np.arctan2(offsets[..., 1], offsets[..., 0])
    correlations = local_scattering(angle_rad, antennas, np.deg2rad(model.angular_spread_deg))
    correlations *= gain[..., None, None]
    return correlations
