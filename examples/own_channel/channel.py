"""Nakagami fading with a free-space path loss up to a breakpoint."""

import numpy as np


def nakagami(scene, rng, m=2.0):
    distance = scene.distance_m  # (devices, sites)
    gain_db = -38.5 - 20 * np.log10(distance) - 18 * np.log10(np.maximum(distance / 30, 1))
    gain = 10 ** ((gain_db + rng.normal(0, 4, distance.shape)) / 10)  # shadowing, once a trial
    shape = (*distance.shape, scene.antennas)

    def draw(rng):  # one coherence block
        power = gain[..., None] * rng.gamma(m, 1 / m, shape)
        return np.sqrt(power) * np.exp(2j * np.pi * rng.random(shape))

    return draw
