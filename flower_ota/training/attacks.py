"""The attacks of Byzantine devices, which send something else in place of their update.

An attack takes the honest update u, (D,), and a random stream, and returns a vector of the same length. The
device then encodes and sends that vector like any other, within its power limit.
"""

from collections.abc import Callable

import numpy as np

from flower_ota.channel.arrays import Vector
from flower_ota.channel.hooks import Hook

Attack = Callable[[Vector, np.random.Generator], Vector]


def sign_flip(update: Vector, rng: np.random.Generator) -> Vector:
    """Return −u, which pushes the model in the opposite direction."""
    return -update


def noise(update: Vector, rng: np.random.Generator) -> Vector:
    """Return white Gaussian noise that is scaled to the norm 10·‖u‖."""
    direction = rng.standard_normal(len(update), np.float32)
    return np.asarray(direction * (10 * np.linalg.norm(update) / np.linalg.norm(direction)))


def label_flip(update: Vector, rng: np.random.Generator) -> Vector:
    """Return u as it is. The learner has trained it on labels that are shifted by one class."""
    return update


ATTACKS: dict[str, Attack] = {"sign-flip": sign_flip, "noise": noise, "label-flip": label_flip}


def own_attack(hook: Hook) -> Attack:
    """Return a user's `attack(update, rng)`, with a check that it gives finite real numbers of u's shape."""

    def attack(update: Vector, rng: np.random.Generator) -> Vector:
        if not np.isfinite(update).all():  # The model has diverged, which the uplink reports.
            return update
        result = hook.array(hook(update, rng), update.shape, "(entries,)")
        if np.iscomplexobj(result):
            raise hook.fault("returns complex numbers", "Return real ones.")
        return result.astype(np.float32)

    return attack
