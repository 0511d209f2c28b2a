"""A noisy downlink. In arXiv:2501.17874, Section II-A, the model is broadcast without error."""

import math

import numpy as np

from flower_ota.channel.arrays import Vector, from_db


def with_downlink_noise(model: Vector, snr_db: float, rng: np.random.Generator) -> Vector:
    """Return the model θ, (D,), as one device receives it.

    That is θ + n, where n is white Gaussian noise of the variance var(θ)/10^(`snr_db`/10).
    """
    deviation = math.sqrt(model.var(dtype=float) / from_db(snr_db))
    return model + np.float32(deviation) * rng.standard_normal(len(model), np.float32)
