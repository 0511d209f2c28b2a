"""The textbook's channels, with no geometry and the gain 1."""

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.models.fading import Fading, Scene


def _shape(scene: Scene) -> tuple[int, int, int]:
    return sum(scene.sizes), len(scene.site_positions), scene.antennas


def iid(scene: Scene) -> Fading:
    """Return h ~ CN(0, I)."""
    return Fading.gaussian(np.tile(np.eye(scene.antennas, dtype=complex), (*_shape(scene)[:2], 1, 1)))


def awgn(scene: Scene) -> Fading:
    """Return h = 1, which the receiver knows."""
    shape = _shape(scene)

    def draw(rng: np.random.Generator, count: int) -> AnyArray:
        return np.ones((count, *shape), np.complex64 if count > 1 else complex)

    return Fading(np.ones((*shape, scene.antennas), complex), draw, is_known=True)
