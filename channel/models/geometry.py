"""Positions in a square area that wraps around at its edges, as in arXiv:2501.17874, Section V.

A position is an x and a y coordinate in metres, and `area_m` is the side of the square.
"""

import math

import numpy as np

from flower_ota.channel.arrays import FloatArray
from flower_ota.channel.checks import InputError


def is_square(count: int) -> bool:
    """Tell whether `count` sites fill a square grid."""
    return math.isqrt(count) ** 2 == count


def grid_positions(count: int, area_m: float) -> FloatArray:
    """Divide the area into `count` equal squares, and return their centres row by row, (count, 2)."""
    side = math.isqrt(count)
    centres = (np.arange(side) + 0.5) * area_m / side
    return np.stack([np.tile(centres, side), np.repeat(centres, side)], axis=1)


def wrapped_offsets(points: FloatArray, origins: FloatArray, area_m: float) -> FloatArray:
    """Return the shortest vector from each origin to each point, (points, origins, 2).

    With wrap-around, the area is surrounded by eight copies of itself, and the nearest of an origin's nine
    copies counts.
    """
    offsets = points[:, None] - origins[None]
    wrapped: FloatArray = offsets - area_m * np.round(offsets / area_m)
    return wrapped


def wrapped_distances(points: FloatArray, origins: FloatArray, area_m: float) -> FloatArray:
    """Return the horizontal wrap-around distances, with shape (points, origins)."""
    distances: FloatArray = np.linalg.norm(wrapped_offsets(points, origins, area_m), axis=-1)
    return distances


def positions_in_cell(
    count: int, cell: int, stations: FloatArray, area_m: float, rng: np.random.Generator
) -> FloatArray:
    """Draw `count` positions uniformly from a cell by rejection sampling, (count, 2).

    The cell consists of the points that are nearer to `stations[cell]` than to any other base station.
    """
    accepted = np.empty((0, 2))
    for _ in range(max(1000, count)):
        candidates = rng.uniform(0, area_m, (1024, 2))
        inside = wrapped_distances(candidates, stations, area_m).argmin(axis=1) == cell
        accepted = np.concatenate([accepted, candidates[inside]])
        if len(accepted) >= count:
            return accepted[:count]
    raise InputError(
        f"network.bs_positions: cell {cell + 1} is too small to place {count} devices in. "
        "Move the base stations apart."
    )
