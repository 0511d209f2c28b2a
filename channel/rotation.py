"""A seeded orthonormal rotation, which makes the entries of a heavy-tailed vector nearly Gaussian.

The rotation of s is DCT(ε∘s): its entries are multiplied by random signs ε, and the orthonormal discrete
cosine transform then mixes them. It is linear, so a sum of rotated vectors can be rotated back.
"""

import numpy as np
from scipy.fft import dct, idct

from flower_ota.channel.arrays import Vector


def random_signs(rng: np.random.Generator, count: int) -> Vector:
    """Draw the signs ε, (count,), which are independent and equally likely to be +1 or −1."""
    bits = np.unpackbits(np.frombuffer(rng.bytes((count + 7) // 8), np.uint8))
    signs: Vector = 1 - 2 * bits[:count].astype(np.float32)
    return signs


def rotated(vector: Vector, signs: Vector, length: int | None = None) -> Vector:
    """Return DCT(ε∘s) for the vector s, which is first padded with zeros if a `length` is given."""
    result: Vector = dct(vector * signs, n=length, norm="ortho", overwrite_x=True)
    return result


def unrotated(vector: Vector, signs: Vector) -> Vector:
    """Return the vector s from its rotation DCT(ε∘s), without any padding."""
    result: Vector = idct(vector, norm="ortho")[: len(signs)] * signs
    return result
