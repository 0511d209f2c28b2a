"""Standard normal vectors, drawn in only as many coordinates as their inner products need.

The normalisation and the measured MSE depend on the devices' vectors and on the noise only through their
inner products with each other, and with the vector of ones. An orthonormal change of basis keeps those.

So let the first basis vector be constant, and let Gram–Schmidt make the others from the R random vectors in
turn. Vector i, counted from 0, then has independent N(0, 1) coordinates along the first i + 1 basis vectors.
What is left of its D entries has the squared length χ²(D − 1 − i), and points along the next basis vector.
This is Bartlett's decomposition of the Wishart distribution. It is exact, and needs at most R + 1
coordinates however large D is.
"""

import math

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray


def coordinate_count(vectors: int, entries: int) -> int:
    """Return the number C of coordinates that so many vectors of so many entries need."""
    return min(vectors + 1, entries)


def normal_coordinates(rng: np.random.Generator, draws: int, vectors: int, entries: int) -> FloatArray:
    """Draw the coordinates of independent standard normal vectors, (B, R, C).

    Coordinate 0 is along the constant vector, so it is a vector's mean times √entries.
    """
    count = coordinate_count(vectors, entries)
    coordinates = np.zeros((draws, vectors, count))
    is_normal = np.tri(vectors, count, dtype=bool)
    coordinates[:, is_normal] = rng.standard_normal((draws, np.count_nonzero(is_normal)))
    rows = np.arange(count - 1)
    coordinates[:, rows, rows + 1] = np.sqrt(rng.chisquare(entries - 1 - rows, (draws, count - 1)))
    return coordinates


def normalise_coordinates(
    parts: list[FloatArray], frame_sections: list[range], entries: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Turn the devices' vectors θ into their symbols s = (θ − θ̄)/ν in place. Return θ̄ and ν, each (B, K).

    Args:
        parts: The coordinates of the vectors in each section of the frame, (B, K, C). Each section has a
            basis of its own. A device's coordinates are set to 0 in the sections after its last entry.
        frame_sections: The slots of those sections.
        entries: The length of each device's vector, (K,).
    """
    total = np.zeros(parts[0].shape[:2])
    for part, section in zip(parts, frame_sections, strict=True):
        part[:, entries < section.stop] = 0
        total += part[..., 0] * math.sqrt(len(section))
    mean = total / entries

    energy = np.zeros(mean.shape)
    for part, section in zip(parts, frame_sections, strict=True):
        part[..., 0] -= mean * math.sqrt(len(section)) * (entries >= section.stop)
        energy += np.vecdot(part, part)
    std = np.sqrt(energy / entries)

    for part in parts:
        part /= std[..., None]
    return mean, std
