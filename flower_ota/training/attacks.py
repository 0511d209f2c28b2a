"""What an attacker sends in place of its update u."""

from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.hooks import Hook

Attack = Callable[[Vector, np.random.Generator], Vector]


def sign_flip(update: Vector, rng: np.random.Generator) -> Vector:
    """Return −u."""
    return -update


def noise(update: Vector, rng: np.random.Generator) -> Vector:
    """Return Gaussian noise of ten times u's norm."""
    drawn = rng.standard_normal(len(update), np.float32)
    return np.asarray(drawn * (10 * np.linalg.norm(update) / np.linalg.norm(drawn)))


ATTACKS: dict[str, Attack] = {"sign-flip": sign_flip, "noise": noise}


def own_attack(hook: Hook) -> Attack:
    """Return a user's `attack(update, rng)`, with its result checked."""

    def attack(update: Vector, rng: np.random.Generator) -> Vector:
        if not np.isfinite(update).all():  # the model has diverged, which the uplink reports
            return update
        result = hook.array(hook(update, rng), update.shape, "(entries,)")
        if np.iscomplexobj(result):
            raise hook.fault("returns complex numbers", "Return real ones.")
        return result.astype(np.float32)

    return attack
