"""Short random sketches of the symbols, from which the server estimates their correlation.

The MSE in arXiv:2501.17874, Section III-A, takes the symbols of different devices to be independent, but the
devices of a group send similar models. A design for correlated symbols needs the matrix S with S_ki =
E{s_k·s_i}. So each device reports a sketch on the side channel, whose inner products with the other devices'
sketches estimate those of the symbols.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray, Vector
from flower_ota.channel.randomness import Streams
from flower_ota.channel.rotation import random_signs

# This keeps S positive definite when devices send the very same symbols.
_DIAGONAL_LOADING = 1e-9


def sections(lengths: Sequence[int]) -> list[slice]:
    """Return the sections, which are the ranges of data slots in which the same groups send.

    All groups start in slot 0, and a group falls silent when its model ends. So the model `lengths` 3, 5 and
    3 give two sections: slots 0 to 2 with all three groups, and slots 3 and 4 with the second group alone.
    """
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *sorted(set(lengths))])]


@functools.lru_cache(maxsize=8)
def _signs(streams: Streams, stream_counter: int, section: int, count: int) -> Vector:
    return random_signs(streams.get("sketch", stream_counter, section), count)


def sketch(
    symbols: Vector, lengths: Sequence[int], size: int, streams: Streams, stream_counter: int
) -> FloatArray:
    """Return a count sketch of each section in which a device sends, (sections, size).

    All devices multiply their symbols by the same random signs and add slot d to bucket d mod `size`, which
    preserves inner products on average. Each sketch is then scaled so that its norm is the exact RMS of the
    section's symbols.

    Args:
        symbols: The device's normalised symbols s, (D,).
        lengths: The number of symbols of each group that sends at the same time.
        size: The number of buckets.
        streams: The trial's random streams.
        stream_counter: The running count of exchanges, which selects the signs.
    """
    rows = []
    for section, slots in enumerate(part for part in sections(lengths) if part.stop <= len(symbols)):
        flipped = symbols[slots] * _signs(streams, stream_counter, section, slots.stop - slots.start)

        # Add up the complete passes through the buckets, and then the slots that are left over.
        complete = len(flipped) // size * size
        buckets = flipped[:complete].reshape(-1, size).sum(axis=0).astype(float)
        buckets[: len(flipped) - complete] += flipped[complete:]

        rms = np.sqrt(float(flipped @ flipped) / len(flipped))
        rows.append(buckets * rms / (np.linalg.norm(buckets) or 1))
    return np.array(rows)


def estimate_correlation(sketches: FloatArray, group: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the correlation S of one section's symbols, (K, K), and the RMS of each device's symbols, (K,).

    S_ki is the cosine of the angle between the sketches of devices k and i. Different groups train different
    models and are taken as uncorrelated, since estimating those entries would add more noise than it removes.

    Args:
        sketches: Each device's sketch of the section, (K, size).
        group: Each device's group, (K,).
    """
    rms = np.linalg.norm(sketches, axis=1)
    unit = sketches / np.where(rms > 0, rms, 1)[:, None]
    correlation = (1 - _DIAGONAL_LOADING) * (unit @ unit.T) * (group == group[:, None])
    np.fill_diagonal(correlation, 1)
    return correlation, rms
