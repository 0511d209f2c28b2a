"""A seeded orthonormal rotation, s′ = DCT(ε∘s), which makes heavy-tailed numbers Gaussian."""

import numpy as np
from scipy.fft import dct, idct

from flower_ota.channel.arrays import Vector


def random_signs(rng: np.random.Generator, count: int) -> Vector:
    """Draw ε."""
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-count // 8)), "u1"))
    signs: Vector = 1 - 2 * bits[:count].astype(np.float32)
    return signs


def rotated(vector: Vector, signs: Vector, length: int | None = None) -> Vector:
    """Return DCT(ε∘s), with zeros added up to `length`."""
    result: Vector = dct(vector * signs, n=length, norm="ortho", overwrite_x=True)
    return result


def unrotated(vector: Vector, signs: Vector) -> Vector:
    """Undo `rotated`."""
    result: Vector = idct(vector, norm="ortho")[: len(signs)] * signs
    return result
