"""Short random sketches of the symbols, from which the server estimates their correlation S."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from flower_ota.channel.arrays import FloatArray, IntArray, Vector
from flower_ota.channel.randomness import Streams
from flower_ota.channel.rotation import random_signs

# Keeps S positive definite when devices send the very same symbols.
_LOADING = 1e-9


def sections(lengths: Sequence[int]) -> list[slice]:
    """Return the runs of slots in which the same groups send, from the groups' model lengths."""
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *sorted(set(lengths))])]


@functools.lru_cache(maxsize=8)
def _signs(streams: Streams, server_round: int, section: int, count: int) -> Vector:
    return random_signs(streams.get("sketch", server_round, section), count)


def sketch(
    symbols: Vector, lengths: Sequence[int], size: int, streams: Streams, server_round: int
) -> FloatArray:
    """Return a count sketch of each section that `symbols` reaches, with shape (sections, size).

    All devices flip the same random signs and add slot d to bucket d mod `size`, which keeps inner
    products on average. Each sketch is scaled so that its norm is the section's exact RMS.
    """
    rows = []
    for index, slots in enumerate(part for part in sections(lengths) if part.stop <= len(symbols)):
        flipped = symbols[slots] * _signs(streams, server_round, index, slots.stop - slots.start)
        whole = len(flipped) // size * size
        buckets = flipped[:whole].reshape(-1, size).sum(axis=0).astype(float)
        buckets[: len(flipped) - whole] += flipped[whole:]
        rms = np.sqrt(float(flipped @ flipped) / len(flipped))
        rows.append(buckets * rms / (np.linalg.norm(buckets) or 1))
    return np.array(rows)


def estimate_correlation(sketches: FloatArray, group: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return S (K, K) and each device's RMS from one section's sketches (K, size).

    Different groups train different models and are taken as uncorrelated: estimating those entries
    would add more noise than it removes.
    """
    rms = np.linalg.norm(sketches, axis=1)
    unit = sketches / np.where(rms > 0, rms, 1)[:, None]
    correlation = (1 - _LOADING) * (unit @ unit.T) * (group == group[:, None])
    np.fill_diagonal(correlation, 1)
    return correlation, rms
