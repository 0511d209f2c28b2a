"""The stage `broadcast`: the model as it reaches one device."""

import math

import numpy as np

from flower_ota.channel.arrays import Vector, from_db


def with_downlink_noise(model: Vector, snr_db: float, rng: np.random.Generator) -> Vector:
    """Return the model plus white noise, which lies `snr_db` under the model's variance."""
    deviation = math.sqrt(model.var(dtype=float) / from_db(snr_db))
    return model + np.float32(deviation) * rng.standard_normal(len(model), np.float32)
