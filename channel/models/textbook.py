"""Two textbook channels, which have no geometry and in which every link has the mean gain β = 1."""

from dataclasses import replace

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.models.fading import Fading, Scene


def _shape(scene: Scene) -> tuple[int, int, int]:
    """Return the shape (K, L, N) of one block's channels."""
    return sum(scene.sizes), len(scene.site_positions), scene.antennas


def iid(scene: Scene) -> Fading:
    """Return independent Rayleigh fading at every antenna, h ~ CN(0, I)."""
    correlation = np.tile(np.eye(scene.antennas, dtype=complex), (*_shape(scene)[:2], 1, 1))
    return replace(Fading.gaussian(correlation), has_geometry=False)


def awgn(scene: Scene) -> Fading:
    """Return the channel h = 1 at every antenna, which does not fade and which the receiver knows."""
    shape = _shape(scene)

    def draw(rng: np.random.Generator, count: int) -> AnyArray:
        return np.ones((count, *shape), np.complex64 if count > 1 else complex)

    return Fading(np.ones((*shape, scene.antennas), complex), draw, is_known=True, has_geometry=False)
